"""Moves one rank's chains through warm-up and sampling, in short calls that can stop anywhere.

Nothing here depends on where the calls end, so a resumed run repeats an unbroken one exactly.
"""

import contextlib
import dataclasses
import math
import secrets
import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._dynamics import random
from .._dynamics.state import TOTALS
from .._engine.process import Process
from .._options import Options, resolve_device
from .._trace.target import trace
from .._tuning import checks
from .._tuning.starts import find_starts
from .._tuning.warmup import Progress, Warmup, starts_absorbed
from .ranks import Ranks

_CALL_SECONDS = 0.2
_WARMUP_SHARE = 0.4  # of a time budget
_LEAST_SAMPLING_SHARE = 0.25
_DRAWS_IN_BUDGET = 500  # a time budget makes draws cheaper until this many fit, warm-up included
_MUST_MATCH = ("chains", "integrator", "reflection")


class Driver:
    def __init__(self, module: nn.Module, args: tuple[Any, ...], options: Options) -> None:
        started = time.perf_counter()
        self.options = options
        self.ranks = Ranks(resolve_device(options.device, module))
        self.target = trace(module, args, options.dtype or torch.float64, self.ranks.device)
        self.target.check_all_used()
        self.seed = self.ranks.gather(
            secrets.randbits(63) if options.seed is None else options.seed
        )[0]
        share = self.ranks.share(options.chains)
        keys = random.keys(self.seed, torch.arange(options.chains, device="cpu"))
        if isinstance(options.init, Mapping):
            starts = find_starts(self.target, options.init, keys)[share]
        else:
            starts = find_starts(self.target, options.init, keys[share])
        self.process = Process(
            self.target,
            starts,
            keys[share],
            integrator=options.integrator,
            reflection=options.reflection,
            absorb=starts_absorbed(self.target, options.kinks),
            compile=bool(options.compile),
        )
        self.warmup = Warmup(self.process, options)
        self.seconds = {"compile": time.perf_counter() - started, "warmup": 0.0, "sampling": 0.0}
        self.in_block = False
        self.filled = 0
        self._marks = {"block": self._totals(), "warmup": self._totals()}
        self._steps_per_call = 1
        self._started = started
        self._own_seconds = self._stepping_seconds = self._own_steps = 0.0  # since `_started`

    @property
    def warmed_up(self) -> bool:
        return self.warmup.progress.done

    @property
    def seconds_left(self) -> float:
        """Of `max_seconds`. Compiling counts, but never for more than half."""
        budget = self.options.max_seconds or math.inf
        outside = time.perf_counter() - self._started - self._own_seconds
        return budget - min(outside, budget / 2) - self._own_seconds

    def totals_since(self, mark: str) -> dict[str, Tensor]:
        return {name: total - self._marks[mark][name] for name, total in self._totals().items()}

    def warm_up_a_little(self) -> None:
        with self._timed("warmup"):
            budget = self.options.max_seconds or math.inf
            if not self.warmup.progress.started:
                return self.warmup.start(budget * _WARMUP_SHARE / 4)
            if not self.in_block:
                self.warmup.begin_window(self._affordable_warmup_steps())
                self._open_block()
            if self._advance():
                hurried = self._own_seconds > budget * _WARMUP_SHARE / 2
                self.warmup.end_window(self.totals_since("block"), hurried)
            elif self.seconds_left < budget * _LEAST_SAMPLING_SHARE and self._own_steps >= 16:
                self._affordable_warmup_steps()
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
            return full

    def state(self) -> dict[str, Any]:
        s = self.process.chains
        unneeded = {"draw_gradients"} if self.warmed_up else set()
        return {
            "identity": self._identity(),
            "seed": self.seed,
            "registers": {
                n: t.to("cpu", copy=True) for n, t in s.tensors.items() if n not in unneeded
            },
            "absorb": self.process.absorb,
            "warmup": dataclasses.asdict(self.warmup.progress),
            "in_block": self.in_block,
            "filled": self.filled,
            "marks": {k: {n: t.cpu() for n, t in m.items()} for k, m in self._marks.items()},
            "seconds": dict(self.seconds),
        }

    def restore(self, state: Mapping[str, Any], source: str) -> None:
        for name, own in self._identity().items():
            if state["identity"][name] != own:
                detail = (
                    "" if name in ("model", "data") else f" ({state['identity'][name]}, not {own})"
                )
                what = {"model": "another model", "data": "other data"}.get(name, f"another {name}")
                raise ValueError(
                    f"{source} belongs to a run with {what}{detail}. Repeat the call that made it, "
                    "or start afresh with another checkpoint."
                )
        device, s = self.ranks.device, self.process.chains
        s.tensors.update({n: t.to(device, copy=True) for n, t in state["registers"].items()})
        if s.draw_gradients.shape != s.draws.shape:
            s.resize("draw_gradients", *s.draws.shape[1:])
        self.process.absorb, self.seed = state["absorb"], state["seed"]
        self.warmup.progress = Progress(**state["warmup"])
        self.in_block, self.filled = state["in_block"], state["filled"]
        self._marks = {
            k: {n: t.to(device) for n, t in m.items()} for k, m in state["marks"].items()
        }
        self.seconds = {**state["seconds"], "compile": self.seconds["compile"]}
        self._check_registers(source)

    def _check_registers(self, source: str) -> None:
        """Compiled code trusts these shapes and counts, so a file must not be able to lie."""
        s, model = self.process.chains, self.process.model
        expected = type(s).zeros(self.target.position.expand(len(s), -1))
        size, rank, rows = s.position.shape[-1], s.stretch.shape[-1], s.draws.shape[1]
        for name, shape in {
            "bits": [model.bits],
            **dict.fromkeys(("margins", "rates"), (model.surfaces,)),
            "mixing": [size if s.mixing.shape[1] else 0, size],
            "basis": [rank, size],
            "stretch": [rank],
            **dict.fromkeys(("draws", "draw_gradients"), (rows, size)),
            "draw_densities": [rows, 1],
        }.items():
            expected.resize(name, *shape)
        forms = [[(n, t.shape, t.dtype) for n, t in c.tensors.items()] for c in (s, expected)]
        if forms[0] != forms[1] or s.slot.min() < 0 or s.quota.max() > rows:
            raise ValueError(f"{source} is damaged. Start afresh with another checkpoint.")
        for name, tensor in s.tensors.items():
            s.tensors[name] = tensor.contiguous()

    def _identity(self) -> dict[str, Any]:
        return {
            **self.target.fingerprints,
            **{f"value of {name}": getattr(self.options, name) for name in _MUST_MATCH},
            "dtype": str(self.target.position.dtype),
            "number of ranks": self.ranks.size,
            "rank": self.ranks.rank,
        }

    def _totals(self) -> dict[str, Tensor]:
        return {name: self.process.chains.tensors[name].clone() for name in TOTALS}

    def _open_block(self) -> None:
        self._marks["block"], self.in_block, self.filled = self._totals(), True, 0

    def _advance(self) -> bool:
        s = self.process.chains
        self.process.prepare()
        started, before = time.perf_counter(), s.steps.sum()
        self.filled = self.process.advance(self._steps_per_call)
        self.in_block = self.filled < s.draws.shape[1]
        if self.in_block:
            wanted = _CALL_SECONDS / max(time.perf_counter() - started, 1e-6)
            self._steps_per_call = max(1, round(self._steps_per_call * min(wanted, 8.0)))
        if self.options.max_seconds and not self.warmed_up:
            self._stepping_seconds += time.perf_counter() - started
            self._own_steps += float(s.steps.sum() - before) / len(s)
        return not self.in_block

    def _affordable_warmup_steps(self) -> float:
        budget = self.options.max_seconds
        if budget is None or not self._own_steps:
            return math.inf
        speed, usable = (
            self._own_steps / self._stepping_seconds,
            self.seconds_left + self._own_seconds,
        )
        steps = speed * usable
        cheap_enough = round(max(steps / _DRAWS_IN_BUDGET, min(32, steps / 100), 2))
        self.warmup.progress.max_steps = min(self.options.max_steps, cheap_enough)
        return speed * max(usable * _WARMUP_SHARE - self._own_seconds, 0.0)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started, compiled = time.perf_counter(), self.process.compile_seconds
        with torch.inference_mode(False), torch.no_grad():
            yield
        compiling = self.process.compile_seconds - compiled
        spent = time.perf_counter() - started - compiling
        self.seconds["compile"] += compiling
        self.seconds[phase] += spent
        self._own_seconds += spent
