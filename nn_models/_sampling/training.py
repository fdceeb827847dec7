"""The model and the batches of a mini-batch run, for the core's loop to drive."""

import dataclasses
import itertools
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data.batches import Batch
from .._model.build import Model
from . import starts
from .chain import Chain, Setup
from .cooling import Cooling
from .feeds import Feed
from .temperature import hold_out

_ANCHORS = 20  # the fewest in a run, so that several fall in the descent and the tuning


@dataclasses.dataclass
class _Place:
    """How far the run has come through the data."""

    seed: int
    epoch: int = 0
    batch: int = 0  # of that epoch
    rows: int = 0  # in all its batches so far
    next_anchor: int = 0  # a step


class Training:
    """The chains take turns on each batch, so that it is loaded once."""

    def __init__(
        self, model: Model, feed: Feed, setup: Setup, chains: int, seed: int, temperature: Any
    ) -> None:
        self._model, self._feed, self._setup, self._temperature = model, feed, setup, temperature
        self._place, self._batches = _Place(seed), self._each_batch()
        self._chains = list(self._new_chains(chains))
        self._cooling = Cooling(is_over=temperature != "auto")
        self._fewer: Feed | None = None  # without the held-out rows
        self._held: list[Batch] = []
        self.doubts: list[str] = []  # of the last posterior
        if temperature == "auto":
            rest, held = hold_out(model)
            self._fewer = feed.of(rest)
            self._held = [model.prepared(batch).like(feed.like) for batch in held]
            for sampler in self.samplers:
                sampler.put_off_draws(True)

    def _new_chains(self, count: int) -> Iterator[Chain]:
        model, seed = self._model, self._place.seed
        fresh = model.choices.start == "optimize"
        values = starts.fresh_weights(model, count, seed) if fresh else starts.trained_start(model)
        for number in range(count):
            start = {name: value[number] if fresh else value for name, value in values.items()}
            yield Chain(model, self._setup, start, _seed_from(seed, 0, number))

    @property
    def samplers(self) -> list[adapters.DrivenSampler]:
        return [chain.sampler for chain in self._chains]

    @property
    def _rows(self) -> Feed:
        return self._feed if self._cooling.is_over or not self._fewer else self._fewer

    def _each_batch(self) -> Iterator[Batch]:
        place = self._place
        while True:
            epoch = self._rows.epoch(_seed_from(place.seed, 1, place.epoch))
            for batch in itertools.islice(epoch, place.batch, None):
                place.batch, place.rows = place.batch + 1, place.rows + batch.rows
                yield batch
            place.epoch, place.batch = place.epoch + 1, 0

    def step(self) -> None:
        batch, place, feed = next(self._batches), self._place, self._rows
        steps, total = self._chains[0].sampler.steps_taken, self._chains[0].sampler.total_steps
        if self._setup.anchored and steps >= place.next_anchor:
            place.next_anchor = steps + min(feed.steps, total // _ANCHORS)
            for chain in self._chains:
                chain.move_anchor(feed.every_row(place.seed, self._setup.rows_at_once), feed.count)
        for chain in self._chains:
            last = chain is self._chains[-1]  # a network may write into its input
            own = batch if last else batch.map(torch.clone)
            chain.step(own, place.rows / (steps + 1))
        if not self._cooling.is_over:
            self._cooling.follow(self._chains, self._held, self._model.data.count)
            if self._cooling.is_over:  # from here on, all the rows
                place.epoch, place.batch, place.next_anchor = place.epoch + 1, 0, 0
                self._batches = self._each_batch()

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
            "chains": [chain.state() for chain in self._chains],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self._place).update(state["place"])
        vars(self._cooling).update(state.get("cooling", {}))
        for chain, own in zip(self._chains, state["chains"], strict=True):
            chain.restore(own)

    def posterior(self) -> grhmc.Posterior:
        with warnings.catch_warnings(record=True, action="always") as caught:
            chains = [chain.draws() for chain in self._chains]
        # Each chain's words for one fault differ only in their figures, which come late.
        self.doubts = list({str(w.message)[:15]: str(w.message) for w in caught}.values())
        stats = grhmc.Stats.join([c.stats for c in chains], self._chains[0].sampler.draws_taken)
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
