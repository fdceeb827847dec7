"""The model and the batches of a mini-batch run, for the core's loop to drive."""

import contextlib
import dataclasses
import itertools
import re
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import Batch
from .._formats import present_cooling
from .._model.build import Model
from . import starts
from .cooling import Cooling, descend_again_if_due
from .feeds import Feed, HeldRows
from .holding import hold_out
from .walker import Setup, Walker, replica_of

_ANCHORS = 20  # the fewest in a run, so that several fall in the descent and the tuning
_PROBED_ROWS, _PROBED_SIZES = 16, (0.3, 1.0)  # the latter are of weights, over their usual size


@dataclasses.dataclass
class _Place:
    """How far the run has come through the data."""

    seed: int
    epoch: int = 0
    batch: int = 0  # of that epoch
    rows: int = 0  # in all the batches since the step `since`, when the rows last changed
    since: int = 0
    next_anchor: int = 0  # a step


class Training:
    """All the chains get each batch, so that it is loaded once. In torch they take turns, and in
    compiled code each has a thread."""

    def __init__(
        self, model: Model, feed: Feed, setup: Setup, chains: int, seed: int, temperature: Any
    ) -> None:
        self._model, self._feed, self._setup, self._temperature = model, feed, setup, temperature
        self._place, self._walkers = _Place(seed), list(self._new_walkers(chains, seed))
        self._batches: Iterator[Any] | None = None  # until the chains are ready for them
        self._build: adapters.Build | None = None
        self._is_compiled, self._has_tried_to_compile = bool(setup.compile), False
        self._cooling = Cooling(is_over=temperature != "auto")
        self._fewer: Feed | None = None  # without the held-out rows
        self._held: list[Batch] = []
        self.doubts: list[str] = []  # of the last posterior
        if temperature == "auto":
            rest, held = hold_out(model)
            self._fewer = feed.of(rest)
            self._held = [model.prepared(batch).like(feed.like) for batch in held]
            for chain in self.chains:
                chain.schedule.waits = True

    def _new_walkers(self, count: int, seed: int) -> Iterator[Walker]:
        model = self._model
        values = starts.for_each_chain(model, count, seed)
        for number in range(count):
            start = {name: value[number] for name, value in values.items()}
            yield Walker(model, self._setup, start, _seed_from(seed, 0, number))

    @property
    def chains(self) -> list[adapters.Chain]:
        return [walker.chain for walker in self._walkers]

    @property
    def _rows(self) -> Feed:
        return self._feed if self._cooling.is_over or not self._fewer else self._fewer

    def prepare(self) -> Iterator[Any]:
        """For the present rows. Returns their batches, as `_each_batch` gives them."""
        if self._batches is None:
            self._is_compiled = self._is_compiled and self._compile()
            self._batches = self._each_batch()
        return self._batches

    def _compile(self) -> bool:
        rows = self._rows.only_block if isinstance(self._rows, HeldRows) else None
        assert rows is not None
        self._has_tried_to_compile = True
        try:
            for walker in self._walkers:
                self._build = walker.compile(rows, self._build)
        except Exception as error:  # torch can still run what the translator trips over
            reason = adapters.why_not_compiled(error)
            if self._setup.compile is True or isinstance(error, adapters.BuildError):
                adapters.warn_of_slow_engine(reason)
            return False
        return True

    def _each_batch(self) -> Iterator[tuple[Any, float]]:
        """Each with the mean rows of the batches so far. For compiled code, it is a tensor of the
        rows' numbers."""
        place, feed, steps = self._place, self._rows, self.chains[0].schedule.step
        while True:
            seed = _seed_from(place.seed, 1, place.epoch)
            epoch: Iterator[Any]
            if self._is_compiled and isinstance(feed, HeldRows):
                epoch = (rows for _, rows in feed.choices(seed))
            else:
                epoch = feed.epoch(seed)
            for batch in itertools.islice(epoch, place.batch, None):
                place.rows += len(batch) if isinstance(batch, Tensor) else batch.rows
                place.batch, steps = place.batch + 1, steps + 1
                yield batch, place.rows / (steps - place.since)
            place.epoch, place.batch = place.epoch + 1, 0

    def advance(self, steps: int) -> None:
        schedule = self.chains[0].schedule
        end = schedule.step + steps
        while schedule.step < end:
            batches, count = self.prepare(), end - schedule.step
            if self._setup.anchored:
                count = min(count, self._steps_with_this_anchor())
            if not self._cooling.is_over:
                count = min(count, self._cooling.steps_to_next(schedule))
            self._move(itertools.islice(batches, count))
            if not self._cooling.is_over:
                self._cooling.follow(self._walkers, self._held, self._model.data.count)
                if self._cooling.is_over:
                    self._change_rows()

    def go_on(self, feed: Feed, steps: int, draws: int, compiles: bool | str) -> None:
        """After a trial, whose draws are forgotten. It `compiles` now if it has not yet."""
        for chain in self.chains:
            chain.draw_anew(steps, draws)
        self._is_compiled = self._is_compiled or (bool(compiles) and not self._has_tried_to_compile)
        self._feed = feed
        self._change_rows()

    def descend_again_if_due(self, calibration: Mapping[str, float] | None, compiles: bool) -> None:
        """That may take a new build, so it runs in torch unless compiling still pays."""
        if descend_again_if_due(self._walkers, calibration, self._model.data.count):
            self._is_compiled = self._is_compiled and compiles

    def _change_rows(self) -> None:
        place = self._place
        place.epoch, place.batch, place.next_anchor = place.epoch + 1, 0, 0
        place.rows, place.since = 0, self.chains[0].schedule.step
        self._batches = None

    def _steps_with_this_anchor(self) -> int:
        """It is moved first, if that is due."""
        place, feed, schedule = self._place, self._rows, self.chains[0].schedule
        if schedule.step >= place.next_anchor:
            place.next_anchor = schedule.step + max(min(feed.steps, schedule.total // _ANCHORS), 1)
            for walker in self._walkers:
                walker.move_anchor(feed.every_row(place.seed, self._setup.rows_at_once), feed.count)
        return place.next_anchor - schedule.step

    def _move(self, batches: Iterator[tuple[Any, float]]) -> None:
        walkers = self._walkers
        if not self._is_compiled:
            for batch, usual_rows in batches:
                for walker in walkers:  # a network may write into its input
                    walker.step(
                        batch if walker is walkers[-1] else batch.map(torch.clone), usual_rows
                    )
            return
        chosen, threads = list(batches), min(torch.get_num_threads(), len(walkers))
        if threads == 1:
            for walker in walkers:
                walker.advance(chosen)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda walker: walker.advance(chosen), walkers))

    def describe(self) -> dict[str, Any]:
        model = self._model
        return {
            "rows": [model.data.count, float(model.batches[0].y.double().nansum())],
            "batches": self._feed.steps,
            "weights": [list(p.shape) for p in model.network.sampled().values()],
            "layers": [type(layer).__name__ for layer in model.network.net.modules()],
            "likelihood": type(model.likelihood).__name__,
            "prior": [list(map(str, model.prior.choices.values())), [*model.prior.base.values()]],
            "prior_mean": model.choices.prior_mean,
            "units": [model.x_units.words, model.y_units.words],
            "temperature": self._temperature,
        }

    @torch.no_grad()
    def probe(self) -> Tensor:
        """Some rows' log likelihoods at fixed random weights. A loader that changes its rows from
        one pass to the next gives none."""
        model, generator = self._model, torch.Generator().manual_seed(0)
        if not model.data.gives_the_same_x_twice():
            return torch.empty(0)
        replica = replica_of(model).eval()
        rows = model.prepared(model.batches[0].take(slice(_PROBED_ROWS))).like(self._feed.like)
        found = []
        for size in _PROBED_SIZES:
            for weight in replica.sampled.values():
                noise = torch.randn(weight.shape, generator=generator)
                weight.copy_(noise * adapters.usual_scale(weight.shape, False, size))
            with contextlib.suppress(RuntimeError, ValueError):  # as a distribution's check raises
                found.append(replica.by_row(rows.map(torch.clone)).cpu())
        return torch.cat(found).to(self._feed.like.dtype) if found else torch.empty(0)

    def data(self) -> list[Tensor]:
        """Of a loader's rows, the sample that was read with a fixed seed."""
        model = self._model
        with_x = model.data.gives_the_same_x_twice()
        given = []
        for x, y, _, terms in model.batches:
            given += [*(x.tensors if with_x else ()), y, *terms.values()]
        fixed = [*model.found.frozen.values(), *model.prior.centres.values()]
        return given + [
            torch.atleast_1d(part) for part in fixed if part.numel() and not part.is_sparse
        ]

    def state(self) -> dict[str, Any]:
        return {
            "place": vars(self._place),
            "anchored": self._setup.anchored,
            "cooling": vars(self._cooling),
            "chains": [walker.state() for walker in self._walkers],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self._place).update(state["place"])
        vars(self._cooling).update(present_cooling(state.get("cooling", {})))
        for walker, own in zip(self._walkers, state["chains"], strict=True):
            walker.restore(own)
        self._batches = None

    def posterior(self) -> grhmc.Posterior:
        findings = [walker.findings() for walker in self._walkers]
        chains = [found.posterior for found in findings]
        stats = grhmc.Stats.join([c.stats for c in chains], self.chains[0].schedule.drawn)
        # Chains that share a doubt differ only in its figures, so it is said once.
        every = (doubt for found in findings for doubt in found.biases)
        self.doubts = list({re.sub(r"[\d.,]+", "", doubt): doubt for doubt in every}.values())
        if (wide := max(found.wide_prior for found in findings)) and not self._model.prior_warning:
            self.doubts.append(f'{wide} Give prior="learned".')
        buffers, descent = (
            {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
            for parts in ([c.buffers for c in chains], [c.descent for c in chains])
        )
        posterior = grhmc.Posterior(
            {name: self._joined([chain[name] for chain in chains]) for name in chains[0]},
            dataclasses.replace(stats, seed=self._place.seed),
            buffers=buffers,
            descent=descent,
        )
        posterior.attrs["calibration"] = self._cooling.calibration
        return posterior

    def _joined(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        if self._setup.store is None:
            return torch.cat(parts)
        shape, kind = (len(parts), *parts[0].shape[1:]), f"f{parts[0].itemsize}"
        with tempfile.TemporaryFile(dir=self._setup.store) as file:
            return torch.cat(parts, out=torch.from_numpy(np.memmap(file, kind, "w+", shape=shape)))


def _seed_from(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0]) % 2**62
