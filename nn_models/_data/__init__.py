"""Step 1: the user's rows, read as batches of tensors."""

from .scaling import Scaling  # noqa: F401 (older pickles look for it here)
