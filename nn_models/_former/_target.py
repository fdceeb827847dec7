"""As in format 2."""

from nn_models._model.target import NetworkTarget  # noqa: F401
