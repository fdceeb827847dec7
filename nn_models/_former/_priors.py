"""As in format 2."""

from nn_models._model.priors import Prior  # noqa: F401
