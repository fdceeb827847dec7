"""Both samplers on a device, against known answers. A check that fails raises."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

import nn_models
import torch_grhmc as grhmc

from .correlated import ManyOutputs
from .speed import Flat
from .speed_targets import gaussian, max_model, unit_circle

_EXACT = [
    (max_model, "leapfrog"),
    (gaussian, "leapfrog"),
    (max_model, "rkn43"),
    (unit_circle, "rk32"),
]
_STANDARD_ERRORS = 4.5  # a false alarm in a thousand runs, over these few hundred means
_PARTS, _BATCH = 20, 256  # a single chain is cut into so many parts, for its standard errors
_WIDE = 256  # columns, beyond which the directions take longer to find
_HALF_TOLERANCE = 0.25  # in posterior sds, for what half precision's own rounding may move


def _judged(means: Tensor, expected: Any, tolerance: float = 0.0) -> str:
    """`means` has a row for each chain, or for each part of one."""
    error = means.std(0) / math.sqrt(len(means))
    largest = float((((means.mean(0) - expected).abs() - tolerance).clamp(min=0) / error).max())
    words = f"largest error {largest:.1f} Monte Carlo standard errors"
    if not largest < _STANDARD_ERRORS:
        raise AssertionError(words)
    return words


def exact(problem: Any, integrator: str, dtype: torch.dtype, device: str, is_small: bool) -> str:
    known, length = problem(Path()), 20 if is_small else 60
    options = {"chains": 64, "warmup": length, "draws": length, "seed": 0, "compile": False}
    replay = torch.cuda.CUDAGraph.replay
    with mock.patch.object(
        torch.cuda.CUDAGraph, "replay", autospec=True, side_effect=replay
    ) as seen:
        posterior = grhmc.sample(
            Flat(known), *known.data, integrator=integrator, device=device, dtype=dtype, **options
        )
    by_chain = torch.tensor(known.checked(posterior["q"].double().numpy())).mean(1)
    words = _judged(by_chain, torch.tensor(known.means))
    if device.startswith("cuda") and not seen.called:
        raise AssertionError(f"no CUDA graph was replayed; {words}")
    return words + f", {seen.call_count:,} replays of a CUDA graph" * seen.called


def exact_resumes(device: str, is_small: bool) -> str:
    known = max_model(Path())
    options = {"chains": 4, "warmup": 10, "seed": 0, "compile": False, "integrator": "leapfrog"}
    sample = functools.partial(grhmc.sample, Flat(known), *known.data, device=device, **options)
    with tempfile.TemporaryDirectory() as folder:
        sample(draws=4, checkpoint=Path(folder) / "run.pt")
        resumed = sample(draws=8, checkpoint=Path(folder) / "run.pt")
    torch.testing.assert_close(resumed["q"], sample(draws=8)["q"])
    return "the draws of an unbroken run"


class _Loop:
    """A user's loop on `ManyOutputs`, in autocast if `half` is given."""

    def __init__(self, shape: Any, steps: int, device: str, half: torch.dtype | None) -> None:
        self.problem, self._device, self._half = ManyOutputs(*shape, seed=0), device, half
        self._rows = self.problem.x.to(device), self.problem.y.to(device)
        self._whitening = self.problem.whitening.to(device)
        self.model = nn.Linear(*shape[::-1], bias=False).to(device)
        nn.init.zeros_(self.model.weight)
        self.sampler = grhmc.MiniBatchGRHMC(self.model, ManyOutputs.ROWS, _BATCH, steps, steps // 5)

    def run(self, stop: int | None = None) -> "_Loop":
        sampler, kind, (x, y) = self.sampler, torch.device(self._device).type, self._rows
        scaler = torch.amp.GradScaler(kind, 16.0, enabled=self._half == torch.float16)
        for step in range(sampler.steps_taken, stop or sampler.total_steps):
            epoch, place = divmod(step, len(x) // _BATCH)
            order = torch.randperm(len(x), generator=torch.Generator().manual_seed(epoch))
            rows = order.split(_BATCH)[place].to(self._device)
            sampler.zero_grad()
            with torch.autocast(kind, self._half) if self._half else contextlib.nullcontext():
                errors = (self.model(x[rows]).float() - y[rows])[:, :, None] * self._whitening
                scaler.scale(errors.sum(1).square().sum(1).mean() / 2).backward()
                scaler.step(sampler)
            scaler.update()
        return self


def _judged_scores(scores: Tensor, tolerance: float = 0.0) -> str:
    """Along the flattest and the stiffest directions, for their means and their spread."""
    parts = scores[:, [0, -1]][:, :, [0, -1]].reshape(_PARTS, -1, 4)
    both = torch.cat([parts, (parts.abs() / 2**0.5).erf() - 0.5], 2)
    return _judged(both.mean(1), 0.0, tolerance)


def in_a_loop(shape: Any, half: torch.dtype | None, device: str, is_small: bool) -> str:
    steps = (2000 if shape[1] > _WIDE else 1000) * (1 if is_small else 3)
    loop = _Loop(shape, steps, device, half).run()
    scores = loop.problem.scores(loop.sampler.posterior()["weight"][0])
    return _judged_scores(scores, _HALF_TOLERANCE if half else 0.0)


def loop_resumes(device: str, is_small: bool) -> str:
    whole, resumed = (_Loop((12, 16), 200, device, None) for _ in range(2))
    state = tree_map_only(Tensor, Tensor.cpu, whole.run(150).sampler.state_dict())
    resumed.sampler.load_state_dict(state)
    torch.testing.assert_close(
        *(each.run().sampler.posterior()["weight"] for each in (whole, resumed))
    )
    return "the draws of an unbroken run"


def in_fit(device: str, is_small: bool) -> str:
    problem = ManyOutputs(12, 16, seed=0)
    problem.y, problem.whitening = problem.y @ problem.whitening, torch.eye(12)
    net, family = nn.Linear(16, 12, bias=False), lambda out: torch.distributions.Normal(out, 1.0)
    options = {"minibatch": _BATCH, "epochs": 250 if is_small else 1000, "draws": 200, "seed": 0}
    fit = nn_models.fit(
        net,
        problem.x,
        problem.y,
        family,
        standardize=False,
        device=device,
        progress=False,
        **options,
    )
    return _judged_scores(problem.scores(fit.posterior["net.weight"][0]))


def rows(device: str, is_small: bool) -> dict[str, Callable[[str, bool], str]]:
    found: dict[str, Callable[[str, bool], str]] = {
        "mini-batches, two-sided metric": functools.partial(in_a_loop, (12, 16), None),
        "mini-batches, leading directions": functools.partial(in_a_loop, (6, 300), None),
        "mini-batches, resumed": loop_resumes,
        "mini-batches, by fit": in_fit,
    }
    for half in (torch.bfloat16, torch.float16):
        found[f"mini-batches, autocast to {half}"] = functools.partial(in_a_loop, (4, 4), half)
    dtypes = [torch.float32] if device == "mps" or is_small else [torch.float64, torch.float32]
    for problem, integrator in _EXACT[:1] if is_small else _EXACT:
        for dtype in dtypes:
            name = f"exact, {problem.__name__}, {integrator}, {dtype}"
            found[name] = functools.partial(exact, problem, integrator, dtype)
    return found | {"exact, resumed": exact_resumes}
