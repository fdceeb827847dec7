"""`MiniBatchGRHMC`: the mini-batch sampler as a `torch.optim.Optimizer`."""

import copy
import dataclasses
import math
import os
import secrets
import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from .. import _storage
from .._errors import TargetError, warn
from .._graph.devices import on_the_host
from .._options import check_choice, check_count, check_positive
from .._posterior.posterior import Posterior
from .._run.store import Store
from . import report
from .buffers import Buffers
from .guard import Bulletin
from .prior import check_group
from .process import Problem, Process
from .schedule import Schedule
from .weights import named_groups, unwrapped

_KIND = "mini-batch state"
_LEAST_WARMUP = 2  # steps: one of descent and one of tuning
_MOST_RETURNS_IN_A_ROW = 20  # the step is then as small as it can be, and has not helped


class MiniBatchGRHMC(torch.optim.Optimizer):
    """Samples a model's posterior in an ordinary training loop, in the place of the optimiser.

    **The loss must be the mean, not the sum, of the negative log likelihoods of a batch's rows**,
    as ``cross_entropy`` gives by default. A summed loss cannot be detected, and gives a posterior
    that is far too narrow. Do not clip the gradients, and shuffle the rows in each epoch.

    There is no learning rate, and a scheduler has no effect. The first 25% of the steps descend,
    the next 10% tune the sampler, and the rest take the draws. The draws are approximate, and the
    loss must have no jumps or walls; :func:`sample` is exact.

    Args:
        model: A module, its named parameters, or groups of them as for any optimiser. A group may
            have its own ``prior_scale`` and ``prior_mean``, each a number or a tensor.
        rows: The number of rows in the whole training set.
        batch_size: The rows behind one ``step``, over all processes and accumulated batches.
        total_steps: How often ``step`` will be called.
        draws: How many draws to keep.
        prior_scale: The standard deviation of each weight's normal prior. ``None`` says that the
            loss holds the negative log prior too, divided by ``rows``.
        temperature: The density sampled is (likelihood x prior) ** (1 / temperature).
        seed: For the sampler's own generator. All processes of a job need the same one.
        store: A folder for the draws, if they would not fit in memory.
        module: With parameters or groups, the module whose buffers each draw keeps.
        dtype: Of the draws. The default is float32, or float64 for a model in that precision.

    Example:
        >>> x = torch.randn(512, 2)
        >>> y = torch.bernoulli(torch.sigmoid(x @ torch.tensor([2.0, -1.0])))
        >>> model = torch.nn.Linear(2, 1)
        >>> sampler = grhmc.MiniBatchGRHMC(model, rows=512, batch_size=128, total_steps=1000)
        >>> for epoch in range(250):
        ...     for rows in torch.randperm(512).split(128):
        ...         sampler.zero_grad()
        ...         logits = model(x[rows])[:, 0]
        ...         torch.nn.functional.binary_cross_entropy_with_logits(logits, y[rows]).backward()
        ...         sampler.step()
        >>> sampler.posterior()
        Posterior(1 chains x 40 draws: weight[1, 2], bias[1]; from mini-batches)
    """

    _step_supports_amp_scaling = True  # so GradScaler neither skips a step nor waits for the device

    def __init__(
        self,
        model: nn.Module | Iterable[Any],
        rows: int,
        batch_size: float,
        total_steps: int,
        draws: int = 40,
        *,
        prior_scale: float | None = 1.0,
        temperature: float = 1.0,
        seed: int | None = 0,
        store: str | os.PathLike[str] | None = None,
        module: nn.Module | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("dtype", dtype, (None, torch.float32, torch.float64))
        self._process: Process | None = None
        self._schedule = Schedule(0, check_count("draws", draws, 1))
        self.total_steps = total_steps
        module = model if isinstance(model, nn.Module) else module
        ranks = _ranks_of(module)
        self._problem = Problem(
            check_count("rows", rows, 1),
            float(check_positive("batch_size", batch_size or 0) or 0),
            float(check_positive("temperature", temperature or 0) or 0),
            _shared_seed(seed, ranks),
        )
        # Schedulers and loggers insist on a rate, so there is one that nothing reads.
        defaults = {"prior_scale": prior_scale, "prior_mean": 0.0, "lr": 0.0}
        super().__init__(named_groups(model), defaults)
        self._module = None if module is None else unwrapped(module)
        self._buffers = Buffers(self._module, ranks)
        self._folder, self._dtype = store, dtype
        self._store = Store({}, store)
        self._seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self._clock: float | None = None
        self._returns_told = 0

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to sample, before the first step."""
        if self._process is not None:
            raise ValueError("Parameters cannot join a chain under way. Make a new sampler.")
        check_group(self.defaults | param_group)
        super().add_param_group(param_group)

    @property
    def total_steps(self) -> int:
        """It may be set during a run, as to meet a deadline; the draws left are spaced anew."""
        return self._schedule.total

    @total_steps.setter
    def total_steps(self, steps: int) -> None:
        schedule, steps = self._schedule, check_count("total_steps", steps, 1)
        if schedule.step:
            schedule.total = max(steps, schedule.step + (schedule.drawn < schedule.draws))
        elif steps < schedule.draws + _LEAST_WARMUP:
            raise ValueError(
                f"total_steps={steps} is too few for draws={schedule.draws}. It counts the batches "
                "of all epochs, epochs * len(loader), and a good run has thousands."
            )
        else:
            schedule.total = steps

    @property
    def steps_taken(self) -> int:
        """The calls of ``step`` so far, those before a ``load_state_dict`` included."""
        return self._schedule.step

    @property
    def draws_taken(self) -> int:
        """The draws kept so far."""
        return self._schedule.drawn

    @property
    def phase(self) -> str:
        """What the next step is for: ``"descent"``, ``"tuning"`` or ``"sampling"``."""
        return self._schedule.phase

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters, by the gradients that ``backward`` left in them.

        Args:
            closure: Optionally, a function that computes the loss and its gradients. Its value is
                returned, and gives ``stats.log_density`` as one batch estimates it.
        """
        schedule = self._schedule
        if schedule.step >= schedule.total:
            raise TargetError(
                f"All of total_steps={schedule.total} have been taken; the draws are safe in "
                "posterior(). For a longer run, give total_steps=epochs * len(loader)."
            )
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            self._advance(self._current_process(), loss)
        return loss

    def _advance(self, process: Process, loss: Any) -> None:
        schedule, now = self._schedule, time.perf_counter()
        phase = "sampling" if schedule.phase == "sampling" else "warmup"
        self._seconds[phase] += now - (self._clock or now)
        self._clock = now
        if not self._buffers.before:  # otherwise the weights are standing still
            process.step(self.param_groups, schedule, self._unscaling())
        schedule.step += 1
        schedule.end_phase_if_due()
        settle = self._buffers.lag and schedule.is_settling and not self._buffers.before
        if settle or schedule.is_draw_due or process.guard.has_bad_gradient:
            process.look()
            process.weights.write()
            self._tell_of_returns(process)
        elif process.has_looked:
            self._tell_of_returns(process)
        if schedule.is_draw_due and schedule.drawn < schedule.draws:
            self._draw(process, loss)
            settle = self._buffers.lag and schedule.is_settling
        if settle:
            self._buffers.begin_settling()

    def _unscaling(self) -> Tensor | float:
        """GradScaler sets these two attributes for the length of a step."""
        scale, overflowed = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        if not isinstance(overflowed, Tensor):
            return 1.0
        return (overflowed == 0).reshape(()) / (1.0 if scale is None else scale.reshape(()))

    def _current_process(self) -> Process:
        """It is made late, since trainers move a model after they have made its optimiser."""
        first, old = self.param_groups[0]["params"][0], self._process
        if old is None and all(p.grad is None for p in self._named().values()):
            raise TargetError("No parameter has a gradient. Call loss.backward() before step().")
        if old is not None and old.weights.position.device == first.device:
            return old
        return self._new_process(old.state() if old else None)

    def _new_process(self, state: dict[str, Any] | None) -> Process:
        self._process = process = Process(self.param_groups, self._problem)
        self._bulletin = Bulletin(process.weights.position.device)
        if state:
            process.restore(state)
        return process

    def _tell_of_returns(self, process: Process) -> None:
        in_all, in_a_row = self._bulletin.read(process.guard)
        if in_a_row >= _MOST_RETURNS_IN_A_ROW:
            raise TargetError(
                "The gradient keeps blowing up or is not finite (NaN or infinite), however small "
                "the step. Look for NaN in the data, and for a logarithm or a division of zero in "
                "the loss. The model is at its last good weights, and the draws so far are kept."
            )
        if in_all >= max(2 * self._returns_told, 1):  # ever more seldom
            self._returns_told = in_all
            warn(
                f"By step {self._schedule.step} the gradient was not finite or the chain blew up "
                f"({in_all} in all). It went back to a good state, with a smaller step."
            )

    def _draw(self, process: Process, loss: Any) -> None:
        schedule, position = self._schedule, process.weights.position
        mean_loss = float(loss) if isinstance(loss, Tensor | float) else math.nan
        level = float(process.prior.log_density(position)) - self._problem.rows * mean_loss
        draw = position.to("cpu").to(self._dtype or position.dtype)[None, None]
        self._store.add(draw, draw.new_full((1, 1, 1), level / self._problem.temperature))
        self._buffers.keep(schedule.drawn)
        schedule.drawn, schedule.last_draw = schedule.drawn + 1, schedule.step

    def _named(self) -> dict[str, nn.Parameter]:
        names = [name for group in self.param_groups for name in group["param_names"]]
        parameters = [p for group in self.param_groups for p in group["params"]]
        return dict(zip(names, parameters, strict=True))

    @on_the_host()
    def posterior(self, judge: bool = True) -> Posterior:
        """The draws so far, by parameter name, each of shape (1, draws, ...).

        Args:
            judge: Whether to warn if the chain has not converged. A chain that is too hot, or
                whose gradients were clipped, always gives a :class:`SamplingWarning`.
        """
        schedule, process = self._schedule, self._process
        if process is None or not schedule.drawn:
            raise TargetError(
                f"There is no draw yet: {schedule.step} of total_steps={schedule.total} have been "
                f"taken, and the first {schedule.tuning_end} are warm-up. Go on with the loop."
            )
        size, dtype = len(process.weights.position), self._dtype or process.weights.position.dtype
        none = torch.empty(1, 0, size, dtype=dtype, device="cpu")
        draws, levels = self._store.first(schedule.drawn, none, none[..., :1])
        named = self._named()
        parts = draws.split([p.numel() for p in named.values()], 2)
        values = {
            name: part.view(*part.shape[:2], *named[name].shape)
            for name, part in zip(named, parts, strict=True)
        }
        stats = report.collect_stats(process, self._problem, schedule, levels, self._seconds)
        self._tell_of_returns(process)
        problems = report.find_biases(process, schedule, stats)
        for problem in problems + (report.find_drift(values) if judge else []):
            warn(problem)
        return Posterior(values, stats, self._module, named, self._buffers.by_draw())

    def state_dict(self) -> dict[str, Any]:
        """The whole state, draws included, in tensors and plain values for ``torch.save``."""
        store = self._store.state()
        content = {
            "shapes": [list(p.shape) for p in self._named().values()],
            "problem": dataclasses.asdict(self._problem),
            "schedule": dataclasses.asdict(self._schedule),
            "process": self._process and self._process.state(),
            "store": store | {"blocks": {name: list(v) for name, v in store["blocks"].items()}},
            "settling": dict(self._buffers.before),
            "buffers": {name: list(values) for name, values in self._buffers.kept.items()},
            "seconds": dict(self._seconds),
            "returns_told": self._returns_told,
        }
        return super().state_dict() | {"sampler": _storage.wrap(_KIND, content)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly as the sampler that gave ``state_dict`` would, with its settings.

        The parameters are set too. The buffers and the loader's order are yours to restore.
        """
        content = _storage.unwrap(_KIND, state_dict.get("sampler"), "The state")
        if content["shapes"] != [list(p.shape) for p in self._named().values()]:
            raise ValueError("The state belongs to a model with other parameters than this one.")
        blocks = {n: [b.cpu() for b in v] for n, v in content["store"]["blocks"].items()}
        store = Store(content["store"] | {"blocks": blocks}, self._folder)
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        self._problem = Problem(**content["problem"])
        self._schedule, self._store = Schedule(**content["schedule"]), store
        self._buffers.before = dict(content["settling"])
        self._buffers.kept = {n: [b.cpu() for b in v] for n, v in content["buffers"].items()}
        self._seconds, self._returns_told = dict(content["seconds"]), content["returns_told"]
        self._process = self._clock = None
        if content["process"]:
            with torch.no_grad():
                self._new_process(content["process"])

    def __getstate__(self) -> dict[str, Any]:
        """torch's own would keep only the groups."""
        own = {name: getattr(self, name) for name in ("_module", "_folder", "_dtype")}
        return super().__getstate__() | own | {"saved": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        saved = state.pop("saved", None)
        super().__setstate__(state)
        if saved:
            self._buffers = Buffers(self._module, None)
            self.load_state_dict(saved)


def _ranks_of(module: nn.Module | None) -> Any:
    """The process group that shares the chain, if the module shows it."""
    for part in module.modules() if module is not None else ():
        if isinstance(part, nn.parallel.DistributedDataParallel):
            return part.process_group
    return None


def _shared_seed(seed: int | None, ranks: Any) -> int:
    seeds = [secrets.randbits(63) if seed is None else check_count("seed", seed, -(2**63))]
    in_a_job = distributed.is_available() and distributed.is_initialized()
    if ranks is not None or (seed is None and in_a_job):
        distributed.broadcast_object_list(seeds, group=ranks, group_src=0)
    return seeds[0]
