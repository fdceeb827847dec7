"""As in format 2."""

from nn_models._inspection.network import Network, _first_tensor  # noqa: F401
from nn_models._inspection.network import OutputMeaning as Reading  # noqa: F401
