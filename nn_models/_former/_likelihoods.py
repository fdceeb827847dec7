"""As in format 2."""

from nn_models._model.likelihoods import *  # noqa: F403
from nn_models._model.user_likelihood import UserLikelihood as Own  # noqa: F401
