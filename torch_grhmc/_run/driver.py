"""Moves one rank's chains through warm-up and sampling, in short calls that can stop anywhere.

Nothing here depends on where the calls end, so a resumed run repeats an unbroken one exactly.
"""

import contextlib
import dataclasses
import functools
import math
import secrets
import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._dynamics import random
from .._dynamics.leapfrog import LEG
from .._dynamics.state import TOTALS
from .._engine.accelerator import find_accelerator
from .._engine.process import Process
from .._graph.borrow import full_precision
from .._graph.nodes import building_graphs
from .._options import Options, resolve_device, resolve_dtype
from .._regions.target import trace
from .._tuning import checks
from .._tuning.budget import Budget
from .._tuning.choices import first_method
from .._tuning.jumps import check_no_jump
from .._tuning.precision import check_precision
from .._tuning.starts import find_starts
from .._tuning.warmup import Progress, Warmup
from . import identity, monitoring, registers
from .audit import Audit
from .ranks import Ranks

_CALL_SECONDS = 0.2  # so a signal or the end of the time is noticed soon, at no cost in speed
_MOST_GROWTH = 8.0  # of the steps in a call, from one to the next: a short call is timed badly
_MUST_MATCH = ("chains", "integrator", "reflection")
# A different value of one of these would be ignored by a run resumed from a file, so it is refused.
_FIXED = "seed spacing refresh_rate metric tolerance energy_budget kinks".split()


class Driver:
    def __init__(self, module: nn.Module, args: tuple[Any, ...], options: Options) -> None:
        started = time.perf_counter()
        self.options, self.budget = options, Budget(options.max_seconds)
        self.ranks = Ranks(resolve_device(options.device, module), options.alone)
        self._module, self._args = module, args
        self._dtype = resolve_dtype(options.dtype, self.ranks.device)
        seed = secrets.randbits(63) if options.seed is None else options.seed
        self.seed = self.ranks.gather(seed)[0]
        with full_precision(self.ranks.device), building_graphs():
            self._build(automatic=True)
        self.seconds = {"compile": time.perf_counter() - started, "warmup": 0.0, "sampling": 0.0}
        self.in_block = False
        self.filled = 0
        self._marks = {"block": self._totals(), "warmup": self._totals()}
        self._steps_per_call = 1
        self._checked_steps = 0.0

    def _build(self, automatic: bool) -> None:
        """`automatic` lets the target's distributions give constraints to its parameters."""
        options, self._automatic = self.options, automatic
        accelerator = find_accelerator(self.ranks.device, self._args)
        host = torch.device("cpu") if accelerator else None
        self.target = trace(
            self._module,
            self._args,
            self._dtype,
            host or self.ranks.device,
            options.constraints,
            automatic,
            options.trace,
            host,
        )
        self.target.check_all_used()
        share = self.ranks.share(options.chains)
        keys = random.keys(self.seed, torch.arange(options.chains, device="cpu"))
        if isinstance(options.init, Mapping):
            starts = find_starts(self.target, options.init, keys)[share]
        else:
            starts = find_starts(self.target, options.init, keys[share])
        integrator, absorb = first_method(self.target, options)
        self.process = Process(
            self.target,
            starts,
            keys[share],
            integrator=integrator,
            reflection=options.reflection,
            absorb=absorb,
            single=options.dtype is None,
            compile=options.trace and options.compile,
            accelerator=accelerator,
        )
        self._audit = Audit(self.process)
        self.warmup = Warmup(self.process, options, self.budget)

    @property
    def warmed_up(self) -> bool:
        return self.warmup.progress.done

    def totals_since(self, mark: str) -> dict[str, Tensor]:
        return {name: total - self._marks[mark][name] for name, total in self._totals().items()}

    def warm_up_a_little(self) -> None:
        with self._timed("warmup"):
            if not self.warmup.progress.started:
                return self.warmup.start()
            if not self.in_block:
                self.warmup.begin_window()
                self._open_block()
            if self._advance():
                if not self.process.chains.fault.any():
                    self._audit.check(sampling=False)
                self.warmup.end_window(self.totals_since("block"))
            elif self.budget.must_end_warmup:
                self.warmup.cut_short(self._totals())
            else:
                return
            self._marks["warmup"] = self._totals()
            self.in_block, self.filled = False, 0

    def sample_a_little(self, rows: int) -> bool:
        """Work on a block of `rows` draws; True once it is full."""
        with self._timed("sampling"):
            if not self.in_block:
                self.process.begin_block(rows)
                self._open_block()
            full = self._advance()
            model = self.process.model
            if model.bits > model.soft and (full or self.process.chains.truncations.any()):
                totals = self.totals_since("warmup")
                drawn = (totals["time"] / self.process.chains.spacing + totals["truncations"]).min()
                checks.check_progress(self.process, totals, max(int(drawn), 4))
            steps = float(self.process.chains.steps.sum()) if full else 0.0
            if steps > 2 * self._checked_steps:
                self._checked_steps = steps
                check_precision(self.process)
                if self.options.may_hide_jumps:
                    check_no_jump(self.process)
            if full:
                self._audit.check(sampling=True)
            return full

    @contextlib.contextmanager
    def hurrying(self, steps: int) -> Iterator[None]:
        """Within this block, a draw is cut short after `steps`."""
        s = self.process.chains
        cap = s.step_cap
        s.step_cap, s.steps_in_draw = cap.clamp(max=steps), 0
        try:
            yield
        finally:
            s.step_cap = cap

    def progress(self, drawn: int, draws: int) -> monitoring.Progress:
        warmup = self.options.warmup
        done = round(self.warmup.fraction_done * warmup) + drawn
        phase = "sampling" if self.warmed_up else "warm-up"
        return monitoring.Progress(phase, done, warmup + draws, "draw")

    def checkpoint(self, beside: dict[str, Any]) -> dict[str, Any]:
        options = {name: getattr(self.options, name) for name in _FIXED} | {"seed": self.seed}
        return {"options": options, "sampler": self.state(), "beside": beside}

    def resume(self, content: dict[str, Any], source: str) -> dict[str, Any]:
        """From what `checkpoint` gave. Returns what was saved beside the state."""
        if "sampler" not in content:
            raise identity.refusal(source, "mini-batches")
        for name in _FIXED:
            then, now = content["options"][name], getattr(self.options, name)
            if then != now and (name, now) != ("seed", None):
                raise identity.refusal(source, f"{name}={then!r}, not {now!r}")
        self.restore(content["sampler"], source)
        return content["beside"]  # type: ignore[no-any-return]

    def state(self) -> dict[str, Any]:
        process = self.process
        return {
            "model": self._model | identity.describe_surroundings(process),
            "run": self._run(),
            "seed": self.seed,
            "automatic": self._automatic,
            "registers": registers.store(process, self.warmed_up),
            "integrator": process.integrator,
            "absorb": process.absorb,
            "single": process.single,
            "compile": process.compile,
            "warmup": dataclasses.asdict(self.warmup.progress),
            "in_block": self.in_block,
            "filled": self.filled,
            "marks": {k: {n: t.cpu() for n, t in m.items()} for k, m in self._marks.items()},
            "seconds": dict(self.seconds),
        }

    def restore(self, state: Mapping[str, Any], source: str) -> None:
        found = self.target.layout.constraints.keys() - (self.options.constraints or {}).keys()
        if found and not state["automatic"]:
            self._build(automatic=False)  # the run began with walls in their place
        if difference := self._difference(state):
            raise identity.refusal(source, difference)
        process = self.process
        chains = registers.read(process, state["registers"])
        if chains is None:
            raise ValueError(f"{source} is damaged. Start afresh with another checkpoint.")
        process.integrator, process.single = state["integrator"], state["single"]
        if process.compile == "auto" and state.get("compile") is True and chains.position.is_cpu:
            process.compile = True
        registers.install(process, chains, state["absorb"])
        self.seed, self.warmup.progress = state["seed"], Progress(**state["warmup"])
        self.in_block, self.filled = state["in_block"], state["filled"]
        for mark, stored in state["marks"].items():
            totals = self._totals().items()
            self._marks[mark] = {n: stored.get(n, total).to(total) for n, total in totals}
        self.seconds = {**state["seconds"], "compile": self.seconds["compile"]}

    @functools.cached_property
    def _model(self) -> dict[str, Any]:
        return identity.describe(self.target, self.process.probes[0])

    def _run(self) -> dict[str, Any]:
        return {
            **{f"value of {name}": getattr(self.options, name) for name in _MUST_MATCH},
            "dtype": str(self.target.position.dtype),
            "number of ranks": self.ranks.size,
            "rank": self.ranks.rank,
        }

    def _difference(self, state: Mapping[str, Any]) -> str:
        for name, own in self._run().items():
            # A run goes on with the integrator that it began with.
            allowed = ("auto", state["integrator"]) if name == "value of integrator" else ()
            if own not in (state["run"][name], *allowed):
                return f"another {name} ({state['run'][name]}, not {own})"
        return identity.difference(self.target, state["model"])

    def _totals(self) -> dict[str, Tensor]:
        return {name: self.process.chains.tensors[name].clone() for name in TOTALS}

    def _open_block(self) -> None:
        self._marks["block"], self.in_block, self.filled = self._totals(), True, 0

    def _advance(self) -> bool:
        s = self.process.chains
        steps = self._steps_per_call
        if not self.process.prepare().compiled:  # it may run every step, needed or not
            each = self.warmup.progress.steps_per_draw / (LEG if self.process.leaps else 1)
            steps = min(steps, math.ceil(each * (s.draws.shape[1] - self.filled)))
        started, before = time.perf_counter(), s.steps.sum()
        self.filled = self.process.advance(steps, not self.warmed_up)
        self.in_block = self.filled < s.draws.shape[1]
        if self.in_block:
            wanted = _CALL_SECONDS / max(time.perf_counter() - started, 1e-6)
            self._steps_per_call = max(1, round(steps * min(wanted, _MOST_GROWTH)))
        if self.options.max_seconds and not self.warmed_up:
            self.budget.stepping += time.perf_counter() - started
            self.budget.steps += float(s.steps.sum() - before) / len(s)
        return not self.in_block

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started, compiled = time.perf_counter(), self.process.compile_seconds
        with full_precision(self.ranks.device), torch.inference_mode(False), torch.no_grad():
            yield
        compiling = self.process.compile_seconds - compiled
        spent = time.perf_counter() - started - compiling
        self.seconds["compile"] += compiling
        self.seconds[phase] += spent
        self.budget.working += spent
