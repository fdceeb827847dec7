"""A fit as a BoTorch model."""

import math

from torch import Tensor

from .serving import Served

try:
    from botorch.models.ensemble import EnsembleModel
except ImportError as error:
    raise ImportError("to_botorch needs the `botorch` extra: pip install botorch") from error


class FitModel(EnsembleModel):  # type: ignore[misc]
    """Each member of the ensemble is one draw of the function, free of noise."""

    def __init__(self, served: Served) -> None:
        super().__init__()
        self.served, self._num_outputs = served, math.prod(served.y_shape)

    def forward(self, X: Tensor) -> Tensor:
        """From (..., points, columns) to (..., draws, points, outputs)."""
        means = self.served.moments(X.reshape(-1, X.shape[-1]))[0]
        return means.reshape(len(means), *X.shape[:-1], -1).movedim(0, -3).to(X)
