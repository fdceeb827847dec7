"""`MiniBatchGRHMC`: the mini-batch sampler as a `torch.optim.Optimizer`."""

import copy
import dataclasses
import inspect
import math
import os
import secrets
import time
from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor, distributed, nn

from .. import _storage
from .._errors import TargetError, warn
from .._graph.devices import on_the_host
from .._options import check_choice, check_count, check_positive
from .._posterior.posterior import Posterior
from .._posterior.stats import Stats
from .._run.store import Store
from .._trainers import found
from . import anatomy, report
from .buffers import Buffers
from .guard import Bulletin
from .losses import BackwardHook, Losses
from .prior import Prior, check_group, learned_layout
from .process import METRICS, Problem, Process
from .scales import ScaleLayout
from .schedule import Schedule
from .watch import Watch, check_buffers_are_kept
from .weights import Weights, by_name, is_sharded, named_groups, unwrapped

_KIND = "mini-batch state"
_LEAST_WARMUP = 2  # steps: one of descent and one of tuning
_MOST_RETURNS_IN_A_ROW = 20  # the step is then as small as it can be, and has not helped


class _Unchosen(float):
    """A default, as opposed to the same number given on purpose."""


_DEFAULT_SCALE = _Unchosen(1.0)


class MiniBatchGRHMC(torch.optim.Optimizer):
    """Samples a model's posterior in an ordinary training loop, in the place of the optimiser.

    **The loss must be the mean, not the sum, of the negative log likelihoods of a batch's rows**,
    as ``cross_entropy`` gives by default. A summed loss cannot be detected, and gives a posterior
    that is far too narrow. Do not clip the gradients, and shuffle the rows in each epoch.

    There is no learning rate, and a scheduler has no effect. The first steps descend and tune the
    sampler, and the rest take the draws. The draws are approximate, and the loss must
    have no jumps or walls; :func:`sample` is exact.

    Args:
        model: A module, its named parameters, or groups of them as for any optimiser. A group may
            have its own ``prior_scale`` and ``prior_mean``, each a number or a tensor.
        rows: The number of rows in the whole training set.
        batch_size: The rows behind one ``step``, over all processes and accumulated batches.
        total_steps: How often ``step`` will be called.
        draws: How many draws to keep.
        prior_scale: The standard deviation of each weight's normal prior. ``"learned"``
            samples one for each tensor, and suits a deep network best. ``None`` says that the loss
            holds the negative log prior too, divided by ``rows``.
        prior_mean: ``"zero"``, or ``"trained"`` for the weights that the model holds at first.
        metric: ``"kronecker"`` finds which weights of each layer move together. ``"auto"`` does so
            too, and across the layers of a small model. ``"diagonal"`` has a scale for each weight.
        temperature: The density sampled is (likelihood x prior) ** (1 / temperature).
        seed: For the sampler's own generator. All processes of a job need the same one.
        store: A folder for the draws, if they would not fit in memory.
        module: With parameters or groups, the module whose buffers each draw keeps.
        dtype: Of the draws. The default is float32, or float64 for a model in that precision.

    Examples:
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
    _prior_option = "prior_scale"  # as the user's call names it

    def __init__(
        self,
        model: nn.Module | Iterable[Any],
        rows: int,
        batch_size: float,
        total_steps: int,
        draws: int = 40,
        *,
        prior_scale: float | Literal["learned"] | None = _DEFAULT_SCALE,
        prior_mean: Literal["zero", "trained"] = "zero",
        metric: Literal["auto", "kronecker", "diagonal"] = "auto",
        temperature: float = 1.0,
        seed: int | None = 0,
        store: str | os.PathLike[str] | None = None,
        module: nn.Module | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        check_choice("dtype", dtype, (None, torch.float32, torch.float64))
        check_choice("metric", metric, METRICS)
        self._process: Process | None = None
        self._schedule = Schedule(0, check_count("draws", draws, 1))
        self.total_steps = total_steps
        module = model if isinstance(model, nn.Module) else module
        self._set_up(None if module is None else unwrapped(module), store, dtype)
        self._ranks, self._asked_steps = _ranks_of(module), self.total_steps
        self._problem = Problem(
            check_count("rows", rows, 1),
            float(check_positive("batch_size", batch_size or 0) or 0),
            float(check_positive("temperature", temperature or 0) or 0),
            _shared_seed(seed, self._ranks),
            metric,
        )
        if metric != "diagonal":
            self._schedule.epoch = self._problem.rows / self._problem.batch_size
        self._store = Store({}, store)
        for name, parameter in self._module.named_parameters() if self._module is not None else ():
            if not parameter.requires_grad:
                self._frozen[name] = parameter
        unread = {"lr": 0.0, "momentum": 0.0}  # schedulers and loggers insist on them
        groups = named_groups(model, {}, self._frozen)
        if prior_scale is _DEFAULT_SCALE:
            self._warn_of_default_prior([group for group in groups if "prior_scale" not in group])
            prior_scale = float(_DEFAULT_SCALE)
        super().__init__(groups, {"prior_scale": prior_scale, "prior_mean": prior_mean} | unread)

    def _warn_of_default_prior(self, groups: list[dict[str, Any]]) -> None:
        named = dict(pair for group in groups for pair in group["params"])
        layers = list(self._module.modules()) if self._module is not None else []
        remedy = 'Give prior_scale="learned", or prior_scale=1.0 if you mean this prior.'
        if message := report.default_prior_warning(anatomy.matrix_shapes(layers, named), remedy):
            self._has_named_the_prior = True
            warn(message)

    def _set_up(self, module: nn.Module | None, folder: Any, dtype: torch.dtype | None) -> None:
        """All that a copy makes anew."""
        self._module, self._folder, self._dtype = module, folder, dtype
        self._buffers = Buffers(module)
        self._seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self._returns_told = self._asked_steps = 0
        self._is_resumed = self._has_named_the_prior = False
        self._losses = Losses()
        self._hook: BackwardHook | None = None
        self._descended: dict[str, Tensor] = {}  # the weights and buffers as the descent ended
        self._clock: float | None = None
        self._ranks = None
        self._frozen: dict[str, Tensor] = {}
        self._trained: dict[str, Tensor] = {}  # the first weights, where they are the prior's mean
        self._watch: Watch | None = None
        self._stored: dict[str, Any] | None = None  # the state of a process that is yet to be made
        self._closure_share = 1.0  # of the mean loss, in what a closure returns

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to sample. Under way, the warm-up starts again in the steps that are
        left. After the first draw it is too late, as that draw lacks them."""
        schedule = self._schedule
        if schedule.drawn or schedule.total - schedule.step < schedule.draws + _LEAST_WARMUP:
            raise ValueError(
                "Parameters cannot join a chain that is taking its draws. Make a new sampler, "
                "which starts from the model's present weights."
            )
        check_group(self.defaults | param_group)
        (group,) = named_groups([param_group], self._named(), self._frozen)
        # Without torch's wrapper, whose first call takes seconds to import the compiler.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, group)
        for parameter in self.param_groups[-1]["params"]:
            # With an empty state, `torch.distributed.checkpoint` would take a step to fill it.
            self.state[parameter]["sampled"] = True
        schedule.begin_again()
        self._forget_process()

    def _forget_process(self) -> None:
        if self._watch:
            self._watch.close()
        self._remove_hook()
        self._process = self._stored = self._watch = self._clock = None

    def _remove_hook(self) -> None:
        if self._hook:
            self._hook.remove()
        self._hook = None

    @property
    def total_steps(self) -> int:
        """It may be set during a run, as to meet a deadline; the draws left are spaced anew. A run
        that has ended goes on for as many draws again."""
        return self._schedule.total

    @total_steps.setter
    def total_steps(self, steps: int) -> None:
        schedule, steps = self._schedule, check_count("total_steps", steps, 1)
        if schedule.step:
            schedule.lengthen(steps)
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
                returned.
        """
        schedule = self._schedule
        if schedule.total <= schedule.step < self._asked_steps and self._is_resumed:
            schedule.lengthen(self._asked_steps)
        if schedule.step >= schedule.total:
            raise TargetError(
                f"All of total_steps={schedule.total} have been taken; the draws are safe in "
                "posterior(). For a longer run, give total_steps=epochs * len(loader)."
            )
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            self._advance(self._current_process(), self._mean_loss(loss))
        if schedule.step == schedule.total:
            self._remove_hook()
        return loss

    def _mean_loss(self, returned: Any) -> Tensor | None:
        """Of this step, from its closure or else from its calls of `backward`."""
        if isinstance(returned, Tensor | float):
            return torch.as_tensor(returned).detach().reshape(()) / self._closure_share
        if self._hook is None:
            self._hook = BackwardHook(self._named().values())
        loss, scale = self._hook.take(), getattr(self, "grad_scale", None)
        return loss if loss is None or scale is None else loss / scale.reshape(())

    def _advance(self, process: Process, loss: Tensor | None) -> None:
        schedule, now = self._schedule, time.perf_counter()
        phase = "sampling" if schedule.phase == "sampling" else "warmup"
        self._seconds[phase] += now - (self._clock or now)
        self._clock = now
        if not self._buffers.before:  # otherwise the weights are standing still
            self._move(process)
        if loss is not None:
            self._losses.add(loss, schedule)
        schedule.step += 1
        self._end_phase_if_due(process)
        settle = self._buffers.lag and schedule.is_settling and not self._buffers.before
        if settle or schedule.is_draw_due or process.guard.has_bad_gradient:
            process.look(schedule.phase)
            process.weights.write()
            self._tell_of_returns(process)
        elif process.has_looked:
            self._tell_of_returns(process)
        if schedule.is_draw_due and schedule.drawn < schedule.draws:
            self._draw(process, loss)
            settle = self._buffers.lag and schedule.is_settling
        if settle:
            self._buffers.begin_settling()
        process.move_scales_if_due(self.param_groups, schedule)

    def _end_phase_if_due(self, process: Process) -> None:
        before, weights = self._schedule.phase, process.weights
        self._schedule.end_phase_if_due()
        if (before, self._schedule.phase) == ("descent", "tuning"):
            views = weights.views(weights.position.to("cpu", copy=True))
            self._descended = dict(zip(weights.named, views, strict=True))
            self._descended |= self._buffers.now(self._share)

    def _move(self, process: Process) -> None:
        schedule, watch = self._schedule, self._watch
        if watch:
            watch.before_step()
        # GradScaler sets these two attributes for the length of a step.
        scale, overflowed = (getattr(self, name, None) for name in ("grad_scale", "found_inf"))
        norm = process.read_gradient(scale, overflowed if isinstance(overflowed, Tensor) else None)
        if watch:
            watch.see(process.weights, norm, schedule)
        process.step(self.param_groups, schedule)

    def _current_process(self) -> Process:
        """It is made late, since trainers move a model after they have made its optimiser."""
        first, process = self.param_groups[0]["params"][0], self._made_process()
        if process is None and all(p.grad is None for p in self._named().values()):
            raise TargetError("No parameter has a gradient. Call loss.backward() before step().")
        if process is None or process.weights.position.device != first.device:
            process = self._new_process(process.state() if process else None)
        if self._watch is None:
            self._watch = self._new_watch()
        return process

    def _made_process(self) -> Process | None:
        if self._stored:
            with torch.no_grad():
                self._new_process(self._stored)
        return self._process

    def _layers(self) -> dict[str, nn.Module]:
        if self._module is not None:
            return dict(self._module.named_modules())
        holders = anatomy.layers_holding(self._named())
        return {f"{type(layer).__name__} {at}": layer for at, layer in enumerate(holders)}

    def _new_watch(self) -> Watch | None:
        """Also checks what can be known at the first step."""
        layers, problem = self._layers(), self._problem
        if self._module is None:
            check_buffers_are_kept(layers)
        if any(is_sharded(p) for layer in layers.values() for p in layer.parameters(False)):
            raise TargetError(
                "The model has been sharded. Use DistributedDataParallel, not FSDP or ZeRO."
            )
        if setting := found.in_callers(problem.rows):
            self._ranks, self._closure_share = self._ranks or setting.ranks, setting.closure_share
        return Watch(self._named(), layers, self._frozen, problem.rows, problem.batch_size)

    def _new_process(self, state: dict[str, Any] | None) -> Process:
        weights, layers = Weights(self.param_groups), list(self._layers().values())
        lookups = anatomy.lookup_names(layers, weights.named)
        fixed = anatomy.padding_rows(layers, weights.named)
        prior = Prior(weights, self._scale_layout(weights, lookups), fixed, lookups)
        prior.trained = self._trained
        if state and state["scales"]:
            prior.scales.restore(state["scales"])
        prior.refresh(self.param_groups)
        self._process = process = Process(weights, prior, self._problem, self._share)
        self._stored, self._bulletin = None, Bulletin(weights.position.device)
        if state:
            process.restore(state)
        return process

    def _scale_layout(self, weights: Weights, lookups: set[str]) -> ScaleLayout:
        return learned_layout(self.param_groups, weights, lookups)

    def _share(self, values: Tensor) -> None:
        if self._ranks is not None:
            distributed.broadcast(values, group=self._ranks, group_src=0)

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

    def _draw(self, process: Process, loss: Tensor | None) -> None:
        schedule, position = self._schedule, process.weights.position
        mean_loss = math.nan if loss is None else float(loss)
        level = float(process.prior.log_density(position)) - self._problem.rows * mean_loss
        draw = position.to("cpu").to(self._dtype or position.dtype)[None, None]
        self._store.add(draw, draw.new_full((1, 1, 1), level / self._problem.temperature))
        self._buffers.keep(schedule.drawn, self._share)
        process.prior.scales.keep()
        schedule.drawn, schedule.last_draw = schedule.drawn + 1, schedule.step

    def _named(self) -> dict[str, nn.Parameter]:
        return by_name(self.param_groups)

    @on_the_host()
    def posterior(self, judge: bool = True) -> Posterior:
        """The draws so far, by parameter name, each of shape (1, draws, ...).

        Args:
            judge: Whether to warn if a small model's chain has not converged. For a network that
                is usual, and only ``print`` and ``stats`` show it. A chain that is too hot, whose
                gradients were clipped or whose draws have lost the fit always gives a warning.
        """
        schedule, process = self._schedule, self._made_process()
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
        unexplored, evidence = report.exploration(values)
        stats = report.collect_stats(
            process, self._problem, schedule, levels, self._seconds, self._losses, unexplored
        )
        self._tell_of_returns(process)
        for problem in self._problems(process, stats, evidence * judge):
            warn(problem)
        values |= process.prior.scales.by_draw(dtype)
        buffers = self._buffers.by_draw()
        descent = {
            name: value.to({**values, **buffers}[name].dtype)[None, None]
            for name, value in self._descended.items()
            if name in values or name in buffers
        }
        return Posterior(values, stats, self._module, named, buffers, descent)

    def _problems(self, process: Process, stats: Stats, evidence: str) -> list[str]:
        problems, shapes = report.find_biases(stats), [p.shape for p in self._named().values()]
        if self._watch:
            problems += self._watch.biases() + report.find_collapse(self._losses)
        if not self._has_named_the_prior:
            problems += report.find_wide_prior(process, self._problem, self._prior_option)
        if not report.is_deep(shapes):
            problems += report.find_moving_scales(stats)
        return problems + report.find_unconverged(evidence * report.is_small(shapes))

    def state_dict(self) -> dict[str, Any]:
        """The whole state, draws included, in tensors and plain values for ``torch.save``."""
        store = self._store.state()
        content = {
            "shapes": [list(p.shape) for p in self._named().values()],
            "problem": dataclasses.asdict(self._problem),
            "schedule": dataclasses.asdict(self._schedule),
            "process": self._process.state() if self._process else self._stored,
            "trained": dict(self._trained),
            "store": store | {"blocks": {name: list(v) for name, v in store["blocks"].items()}},
            "settling": dict(self._buffers.before),
            "buffers": {name: list(values) for name, values in self._buffers.kept.items()},
            "seconds": dict(self._seconds),
            "returns_told": self._returns_told,
            "descended": dict(self._descended),
            "losses": dict(self._losses.totals),
        }
        # `torch.distributed.checkpoint` keeps only what belongs to a parameter, and takes a tuple
        # whole where it would fit a dict or a list into the shape of a new sampler's.
        state = super().state_dict()
        state["state"][0] = {"sampled": True, "sampler": (_storage.wrap(_KIND, content),)}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly as the sampler that gave ``state_dict`` would, with its settings. If this
        one was made with more ``total_steps``, it takes those too.

        The parameters are set too. The buffers and the loader's order are yours to restore.
        """
        content = _content_of(state_dict)
        if content["shapes"] != [list(p.shape) for p in self._named().values()]:
            raise ValueError("The state belongs to a model with other parameters than this one.")
        stored, own = content["problem"]["metric"], self._problem.metric
        if own not in ("auto", stored):
            raise ValueError(
                f"The state is of metric={stored!r}, not {own!r}. Leave `metric` out, and the "
                "sampler goes on with the state's."
            )
        self._load(state_dict, content)
        self._made_process()

    def _load(self, state_dict: dict[str, Any], content: dict[str, Any]) -> None:
        blocks = {n: [b.cpu() for b in v] for n, v in content["store"]["blocks"].items()}
        store = Store(content["store"] | {"blocks": blocks}, self._folder)
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        for parameter in self._named().values():
            self.state[parameter]["sampled"] = True
        self._problem = Problem(**content["problem"])
        self._schedule, self._store = Schedule(**content["schedule"]), store
        self._buffers.before = dict(content["settling"])
        self._buffers.kept = {n: [b.cpu() for b in v] for n, v in content["buffers"].items()}
        self._seconds, self._returns_told = dict(content["seconds"]), content["returns_told"]
        self._forget_process()
        self._trained = {name: value.cpu() for name, value in content["trained"].items()}
        self._descended = {name: value.cpu() for name, value in content["descended"].items()}
        self._losses.totals = dict(content["losses"])
        self._stored, self._is_resumed = content["process"], True

    def __getstate__(self) -> dict[str, Any]:
        """torch's own would keep only the groups."""
        own = {name: getattr(self, name) for name in ("_module", "_folder", "_dtype", "_frozen")}
        return super().__getstate__() | own | {"saved": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        saved = state.pop("saved", None)
        if saved:
            self._set_up(state["_module"], state["_folder"], state["_dtype"])
        super().__setstate__(state)
        if saved:
            self._load(saved, _content_of(saved))
            self._store.take_own_file()


def _content_of(state_dict: dict[str, Any]) -> dict[str, Any]:
    held = (own["sampler"][0] for own in state_dict.get("state", {}).values() if "sampler" in own)
    return _storage.unwrap(_KIND, next(held, state_dict.get("sampler")), "The state")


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
