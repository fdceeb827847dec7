"""A fit as a BoTorch model."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from .serving import Served

try:
    from botorch.models.ensemble import EnsembleModel
    from botorch.posteriors.ensemble import EnsemblePosterior
    from botorch.sampling.get_sampler import GetSampler
    from botorch.sampling.index_sampler import IndexSampler
except ImportError as error:
    raise ImportError("to_botorch needs the `botorch` extra: pip install botorch") from error

_NOISY_PAIRS = 4  # of opposite noises, for each draw


class DrawsPosterior(EnsemblePosterior):  # type: ignore[misc]
    """Each sample is one draw, for all the points and for all of a batch. BoTorch's own ensembles
    choose anew for each element of a batch, so a candidate would meet another draw's baseline."""

    def at(self, draws: Tensor) -> Tensor:
        """(*draws.shape, ..., points, outputs)."""
        return self.values.movedim(-3, 0)[draws.to(self.device)]  # type: ignore[no-any-return]

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self.at(torch.randint(self.ensemble_size, tuple(sample_shape or (1,))))

    # BoTorch's samplers of normal numbers need only one for each sample, which chooses its draw.
    base_sample_shape = torch.Size([1])
    batch_range = (0, -1)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """An `IndexSampler`'s numbers differ with the batch's shape, so they are not used."""
        if not base_samples.is_floating_point():
            return self.at(_evenly(sample_shape, self.ensemble_size, seed=0))
        shares = torch.special.ndtr(base_samples.reshape(*sample_shape, -1)[..., 0])
        return self.at((shares * self.ensemble_size).long().clamp(max=self.ensemble_size - 1))


def _evenly(shape: torch.Size, draws: int, seed: int) -> Tensor:
    """Numbers of draws, of which none comes twice before all have come once."""
    order = torch.randperm(draws, generator=torch.Generator().manual_seed(seed))
    return order[torch.arange(shape.numel()) % draws].view(shape)


class _DrawSampler(IndexSampler):  # type: ignore[misc]
    def forward(self, posterior: DrawsPosterior) -> Tensor:
        return posterior.at(_evenly(self.sample_shape, posterior.ensemble_size, self.seed))


@GetSampler.register(DrawsPosterior)  # type: ignore[untyped-decorator]
def _sampler_for(posterior: Any, sample_shape: torch.Size, seed: int | None = None) -> Any:
    return _DrawSampler(sample_shape=sample_shape, seed=seed)


class FitModel(EnsembleModel):  # type: ignore[misc]
    """Each member of the ensemble is one draw of the function."""

    batch_shape = torch.Size()

    def __init__(self, served: Served) -> None:
        super().__init__()
        self.served, self._num_outputs = served, math.prod(served.y_shape)

    def _moments(self, X: Tensor) -> list[Tensor]:
        """From (..., points, columns) to means and variances, (..., draws, points, outputs)."""
        parts: Any = self.served.moments(X.reshape(-1, X.shape[-1]))
        shape = (*X.shape[:-1], self._num_outputs)
        return [part.reshape(len(part), *shape).movedim(0, -3).to(X) for part in parts]

    def forward(self, X: Tensor) -> Tensor:
        return self._moments(X)[0]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> DrawsPosterior:
        """A tensor as `observation_noise` holds variances, in the place of the fit's own."""
        values, variances = self._moments(self.transform_inputs(X))
        if isinstance(observation_noise, Tensor):
            values = _with_noise(values, torch.atleast_2d(observation_noise).unsqueeze(-3))
        elif observation_noise:
            values = _with_noise(values, variances)
        if output_indices is not None:
            values = values[..., output_indices]
        if posterior_transform is not None:  # which BoTorch's own can do only to a Gaussian
            takes_x = "X" in inspect.signature(posterior_transform.evaluate).parameters
            changed = posterior_transform.evaluate(values, **({"X": X} if takes_x else {}))
            values = changed if changed.ndim == values.ndim else changed.unsqueeze(-1)
        return DrawsPosterior(values)


def _with_noise(means: Tensor, variances: Tensor) -> Tensor:
    """Several members for each draw, with fixed normal noises whose variance is exactly one."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(_NOISY_PAIRS, *means.shape[-3:], generator=generator).to(means)
    noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt()
    return (means.unsqueeze(-4) + variances.sqrt().unsqueeze(-4) * noise).flatten(-4, -3)
