"""Step 5: the fit that the user gets, with its figures and files."""

from .fit import Fit  # noqa: F401 (older pickles look for it here)
