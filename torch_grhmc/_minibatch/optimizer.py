"""`MiniBatchGRHMC`: the mini-batch sampler as a `torch.optim.Optimizer`."""

import copy
import inspect
import math
import os
import secrets
from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor, distributed, nn

from .._errors import TargetError, warn
from .._options import check_choice, check_count, check_positive
from .._posterior.fingerprint import Fingerprint, fingerprint_of
from .._posterior.posterior import Posterior
from .._trainers import found
from . import anatomy, report
from .chain import Chain, content_of, wrapped
from .losses import BackwardHook
from .prior import check_group
from .process import Process
from .tuning import Problem
from .watch import Watch, check_buffers_are_kept
from .weights import METRICS, by_name, is_elementwise, is_sharded, named_groups, unwrapped

_LEAST_WARMUP = 2  # steps: one of descent and one of tuning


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
        prior: ``"learned"`` stands for ``prior_scale="learned"``, as it does in ``nn_models.fit``.
            ``"normal"`` is the default.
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

    def __init__(
        self,
        model: nn.Module | Iterable[Any],
        rows: int,
        batch_size: float,
        total_steps: int,
        draws: int = 40,
        *,
        prior_scale: float | Literal["learned"] | None = _DEFAULT_SCALE,
        prior: Literal["normal", "learned"] | None = None,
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
        prior_scale = _scale_of(prior, prior_scale)
        module = model if isinstance(model, nn.Module) else module
        ranks, rows = _ranks_of(module), check_count("rows", rows, 1)
        self._set_up(None if module is None else unwrapped(module))
        self._batch_size = float(check_positive("batch_size", batch_size or 0) or 0)
        problem = Problem(
            rows,
            max(rows / self._batch_size, 1.0),
            float(check_positive("temperature", temperature or 0) or 0),
            _shared_seed(seed, ranks),
            metric,
        )
        own = {"module": self._module, "store": store, "dtype": dtype, "ranks": ranks}
        self._chain = Chain(problem, 0, check_count("draws", draws, 1), **own)
        self.total_steps = total_steps
        self._asked_steps = self.total_steps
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

    def _set_up(self, module: nn.Module | None) -> None:
        """All that a copy makes anew."""
        self._module, self._asked_steps = module, 0
        self._is_resumed = self._has_named_the_prior = False
        self._hook: BackwardHook | None = None
        self._frozen: dict[str, Tensor] = {}
        self._watch: Watch | None = None
        self._fingerprint: Fingerprint = {}
        self._rows_error = 0.0  # relative, where a trainer's helper has estimated them
        self._closure_share = 1.0  # of the mean loss, in what a closure returns

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to sample. Under way, the warm-up starts again in the steps that are
        left. After the first draw it is too late, as that draw lacks them."""
        schedule = self._chain.schedule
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
        self._chain.begin_again()
        self._stop_watching()

    def _plan_again(self, batch_size: float, total_steps: int) -> None:
        """For a trainer that starts again with other batches. The prior stays as it was."""
        if abs(batch_size - self._batch_size) > self._rows_error * batch_size:
            self._batch_size = batch_size
            self._chain.plan_again(max(self._chain.problem.rows / batch_size, 1.0), total_steps)
            self._stop_watching()

    def _stop_watching(self) -> None:
        if self._watch:
            self._watch.close()
        self._remove_hook()
        self._watch = None

    def _remove_hook(self) -> None:
        if self._hook:
            self._hook.remove()
        self._hook = None

    @property
    def total_steps(self) -> int:
        """It may be set during a run, as to meet a deadline; the draws left are spaced anew. A run
        that has ended goes on for as many draws again."""
        return self._chain.schedule.total

    @total_steps.setter
    def total_steps(self, steps: int) -> None:
        schedule, steps = self._chain.schedule, check_count("total_steps", steps, 1)
        if schedule.step:
            schedule.lengthen(steps)
        elif steps < schedule.draws * (1 + self._chain.buffers.lag) + _LEAST_WARMUP:
            raise ValueError(
                f"total_steps={steps} is too few for draws={schedule.draws}. It counts the batches "
                "of all epochs, epochs * len(loader), and a good run has thousands."
            )
        else:
            schedule.total = steps

    @property
    def steps_taken(self) -> int:
        """The calls of ``step`` so far, those before a ``load_state_dict`` included."""
        return self._chain.schedule.step

    @property
    def draws_taken(self) -> int:
        """The draws kept so far."""
        return self._chain.schedule.drawn

    @property
    def phase(self) -> str:
        """What the next step is for: ``"descent"``, ``"tuning"`` or ``"sampling"``."""
        return self._chain.schedule.phase

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Move the parameters, by the gradients that ``backward`` left in them.

        Args:
            closure: Optionally, a function that computes the loss and its gradients. Its value is
                returned.
        """
        schedule = self._chain.schedule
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
            self._take_gradient(self._current_process(), self._mean_loss(loss))
        self._chain.step()
        if schedule.step == schedule.total:
            self._remove_hook()
        if schedule.drawn and not self._fingerprint:  # the model may be changed after the run
            self._fingerprint = self._fingerprint_now()
        return loss

    def _mean_loss(self, returned: Any) -> Tensor | None:
        """Of this step, from its closure or else from its calls of `backward`."""
        if isinstance(returned, Tensor | float):
            return torch.as_tensor(returned).detach().reshape(()) / self._closure_share
        if self._hook is None:
            self._hook = BackwardHook(self._named().values())
        loss, scale = self._hook.take(), getattr(self, "grad_scale", None)
        return loss if loss is None or scale is None else loss / scale.reshape(())

    def _take_gradient(self, process: Process, loss: Tensor | None) -> None:
        last, weights, watch = process.losses.last, process.weights, self._watch
        last.fill_(math.nan) if loss is None else last.copy_(loss)
        if self._chain.stands_still:
            return
        assert watch is not None
        watch.before_step()
        weights.read()
        # GradScaler sets these two attributes for the length of a step.
        scale, overflowed = (getattr(self, name, None) for name in ("grad_scale", "found_inf"))
        if scale is not None:
            weights.gradient.whole.div_(scale.reshape(()))
        if isinstance(overflowed, Tensor):
            process.guard.excuse(weights.gradient.whole, overflowed.reshape(()) != 0, process.moves)
        watch.see(weights, self._chain.schedule)

    def _current_process(self) -> Process:
        first, process = self.param_groups[0]["params"][0], self._made_process()
        if process is None and all(p.grad is None for p in self._named().values()):
            raise TargetError("No parameter has a gradient. Call loss.backward() before step().")
        if self._watch is None:
            self._watch = self._new_watch()
        if (
            process is None
            or process.weights.position.whole.device != first.device
            or process.weights.layout.elementwise != is_elementwise(self.param_groups)
        ):
            process = self._start()
        return process

    def _made_process(self) -> Process | None:
        return self._start() if self._chain.stored else self._chain.process

    def _start(self) -> Process:
        return self._chain.start(self.param_groups, list(self._layers().values()))

    def _layers(self) -> dict[str, nn.Module]:
        if self._module is not None:
            return dict(self._module.named_modules())
        holders = anatomy.layers_holding(self._named())
        return {f"{type(layer).__name__} {at}": layer for at, layer in enumerate(holders)}

    def _new_watch(self) -> Watch:
        """Also checks what can be known at the first step."""
        layers, chain = self._layers(), self._chain
        if self._module is None:
            check_buffers_are_kept(layers)
        if any(is_sharded(p) for layer in layers.values() for p in layer.parameters(False)):
            raise TargetError(
                "The model has been sharded. Use DistributedDataParallel, not FSDP or ZeRO."
            )
        if setting := found.in_callers(chain.problem.rows):
            chain.ranks, self._closure_share = chain.ranks or setting.ranks, setting.closure_share
        return Watch(self._named(), layers, self._frozen, chain.problem.rows, self._batch_size)

    def _named(self) -> dict[str, nn.Parameter]:
        return by_name(self.param_groups)

    def posterior(self, judge: bool = True) -> Posterior:
        """The draws so far, by parameter name, each of shape (1, draws, ...).

        Args:
            judge: Whether to warn if a small model's chain has not converged. For a network that
                is usual, and only ``print`` and ``stats`` show it. A chain that is too hot, whose
                gradients were clipped or whose draws have lost the fit always gives a warning.
        """
        schedule, process = self._chain.schedule, self._made_process()
        if process is None or not schedule.drawn:
            raise TargetError(
                f"There is no draw yet: {schedule.step} of total_steps={schedule.total} have been "
                f"taken, and the first {schedule.tuning_end} are warm-up. Go on with the loop."
            )
        found = self._chain.findings()
        problems = found.biases + (self._watch.biases() if self._watch else []) + found.collapse
        if found.wide_prior and not self._has_named_the_prior:
            problems.append(f'{found.wide_prior} Give prior_scale="learned".')
        for problem in problems + found.unconverged * judge:
            warn(problem)
        if self._module is not None:
            found.posterior._fingerprint = self._fingerprint or self._fingerprint_now()
        return found.posterior

    def _fingerprint_now(self) -> Fingerprint:
        return {} if self._module is None else fingerprint_of(self._module, self._named().values())

    def state_dict(self) -> dict[str, Any]:
        """The whole state, draws included, in tensors and plain values for ``torch.save``."""
        shapes = [list(p.shape) for p in self._named().values()]
        content = self._chain.state() | {"shapes": shapes, "batch size": self._batch_size}
        # `torch.distributed.checkpoint` keeps only what belongs to a parameter, and takes a tuple
        # whole where it would fit a dict or a list into the shape of a new sampler's.
        state = super().state_dict()
        state["state"][0] = {"sampled": True, "sampler": (wrapped(content),)}
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly as the sampler that gave ``state_dict`` would, with its settings. If this
        one was made with more ``total_steps``, it takes those too.

        The parameters are set too. The buffers and the loader's order are yours to restore.
        """
        content = content_of(state_dict)
        if content["shapes"] != [list(p.shape) for p in self._named().values()]:
            raise ValueError("The state belongs to a model with other parameters than this one.")
        rows, own_rows = content["problem"]["rows"], self._chain.problem.rows
        if abs(rows - own_rows) > self._rows_error * rows:
            raise ValueError(
                f"The state belongs to a run with rows={rows}, not {own_rows}. Its draws are of "
                "another posterior. Give the same rows, or load only the model's weights."
            )
        stored, own = content["problem"]["metric"], self._chain.problem.metric
        if own not in ("auto", stored):
            raise ValueError(
                f"The state is of metric={stored!r}, not {own!r}. Leave `metric` out, and the "
                "sampler goes on with the state's."
            )
        self._load(state_dict, content)
        self._made_process()

    def _load(self, state_dict: dict[str, Any], content: dict[str, Any]) -> None:
        self._chain.restore(content)
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        for parameter in self._named().values():
            self.state[parameter]["sampled"] = True
        self._batch_size, self._is_resumed = content["batch size"], True
        self._stop_watching()

    def __getstate__(self) -> dict[str, Any]:
        """torch's own would keep only the groups."""
        own = {"_module": self._module, "_frozen": self._frozen, "saved": self.state_dict()}
        of_draws = {"_folder": self._chain.folder, "_dtype": self._chain.dtype}
        return super().__getstate__() | own | of_draws

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        if (saved := state.pop("saved", None)) is None:
            return super().__setstate__(state)
        own = {
            "module": state["_module"],
            "store": state.pop("_folder"),
            "dtype": state.pop("_dtype"),
        }
        self._set_up(state["_module"])
        super().__setstate__(state)
        content = content_of(saved)
        self._chain = Chain(Problem(**content["problem"]), 0, 1, **own)
        self._load(saved, content)
        self._chain.store.take_own_file()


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


def _scale_of(prior: str | None, scale: Any) -> Any:
    check_choice("prior", prior, (None, "normal", "learned"), " (put any other into the loss)")
    is_given = scale is not _DEFAULT_SCALE
    if prior and is_given and (prior == "learned") != (isinstance(scale, str)):
        raise ValueError(f"prior={prior!r} and prior_scale={scale!r} disagree. Give only one.")
    return scale if is_given or not prior else {"learned": "learned", "normal": 1.0}[prior]
