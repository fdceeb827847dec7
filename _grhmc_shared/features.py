"""Where the pickles of formats 2 and 3 look for `Columns`."""

from .encoding.columns import Columns  # noqa: F401
