"""As in format 2."""

from nn_models._inspection.front import FrozenFront as Front  # noqa: F401
from nn_models._inspection.front import _Result, _StandIn  # noqa: F401
