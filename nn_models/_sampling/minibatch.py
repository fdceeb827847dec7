"""Draws from mini-batches: a training loop around `MiniBatchGRHMC`."""

import contextlib
import dataclasses
import itertools
import math
import secrets
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._data import inputs
from .._data.batches import Batch
from .._model.build import Model
from . import plan, starts
from .chain import Chain, Setup, replica_of, untrained_norms
from .feeds import Feed, HeldRows, StreamedRows
from .request import Request

_FEWEST_EPOCHS = 10  # of a run of the usual length, for the descent to see each row a few times
_MOST_EPOCHS = 200  # however cheap they are, unless that would be under `_USUAL_STEPS`
_USUAL_STEPS = 10_000  # the least of such a run, if the nominal work allows
_STEPS_PER_DRAW = 4  # the least, over the whole run, unless the user asks for more draws
_FEWEST_DRAWS = 4  # for which a time budget is overrun, if need be
_SAMPLER_SHARE = 0.95  # of a time budget; the rest is for judging the draws
_LOOKS = 100  # at the clock and for signals, in a run
_LONGEST_GAP = 0.25  # seconds between two such looks, as far as the steps allow
_CHECKPOINT_SECONDS = 60.0  # the most work that a crash can lose
_ROWS_PER_WEIGHT = 200  # from here on an anchor gains more than its second gradient costs
_WEIGHTS_PER_ROW = 2  # of a batch. With more, the anchor's own noise is too near the batch's
_WIDER_NOISE = 0.015  # of the noise scale: a bias worth telling of
_ANCHORS = 20  # the fewest in a run, so that several fall in the descent and the tuning


def sample_minibatches(model: Model, request: Request) -> tuple[grhmc.Posterior, list[str]]:
    """The draws, and a sentence for each sign that they are off."""
    with adapters.uncompiled(), adapters.deferred_signals() as received:
        run = _Run(model, request)
        stopped = run.finish(received)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = run.posterior(stopped)
    if "SIG" in stopped:
        message = adapters.interruption(posterior, request.options.get("checkpoint"))
        warnings.warn(message, grhmc.SamplingWarning, stacklevel=4)
    doubts = [str(warning.message) for warning in caught[:1]]
    # Each weight's heat costs the fit half of itself, and a noise scale takes that up.
    heat = posterior.stats.batch_heat * request.temperature * model.weight_count
    wider = heat / (2 * model.data.count)
    if model.likelihood.continuous and wider > _WIDER_NOISE:
        doubts.append(
            f"The batches' own noise widens the noise scale, by {wider:.0%} or more. "
            "Larger batches lessen that, and minibatch=False removes it."
        )
    return posterior, doubts


@dataclasses.dataclass
class _Place:
    """How far the run has come through the data."""

    seed: int
    epoch: int = 0
    batch: int = 0  # of that epoch
    rows: int = 0  # in all its batches so far
    next_anchor: int = 0  # a step


class _Run:
    """The chains take turns on each batch, so that it is loaded once."""

    def __init__(self, model: Model, request: Request) -> None:
        self._model, self._request, options = model, request, request.options
        self._ranks = ranks = request.ranks(model.network)
        model.network.to(ranks.device).front.to(ranks.device)
        like = next(model.network.parameters()).detach().new_empty(0)
        rows = None if isinstance(request.minibatch, bool | str) else int(request.minibatch)
        self._feed: Feed = (StreamedRows if model.data.loader else HeldRows)(model, rows, like)
        if len(set(map(str, ranks.gather(self._fingerprint())))) > 1:
            raise grhmc.TargetError(
                "The ranks have different data. Give each all the rows: fit shares them out."
            )
        stored = request.stored
        chains = options.get("chains", stored.chains if stored else 1)
        self._place = _Place(ranks.gather(options.get("seed", secrets.randbits(62)) % 2**62)[0])
        self._setup = self._plan(chains)
        if stored:
            self._check(stored, chains)
            self._place = _Place(**stored.state["place"])
            self._setup = dataclasses.replace(self._setup, anchored=stored.state["anchored"])
        self._chains = list(self._new_chains(chains))
        for number, state in enumerate(stored.state["chains"] if stored else ()):
            self._chains[number].restore(state)
        self._sampler = self._chains[0].sampler
        self._saved_at = time.perf_counter()

    def _fingerprint(self) -> dict[str, Any]:
        model = self._model
        return {
            "rows": [model.data.count, float(model.batches[0].y.double().nansum())],
            "batches": self._feed.steps,
            "weights": [list(p.shape) for p in model.network.sampled().values()],
            "likelihood": type(model.likelihood).__name__,
            "prior": [list(map(str, model.prior.choices.values())), [*model.prior.base.values()]],
            "temperature": self._request.temperature,
        }

    def _check(self, stored: adapters.StoredRun, chains: int) -> None:
        then = stored.state["fingerprint"] | {"chains": stored.chains}
        for name, value in (self._fingerprint() | {"chains": chains}).items():
            if then[name] != value:
                raise ValueError(
                    f"The checkpoint is of another run: it differs in its {name}. Repeat the call "
                    "that wrote it, or name a new file."
                )

    def _plan(self, chains: int) -> Setup:
        model, request, feed = self._model, self._request, self._feed
        rows, weights, options = model.data.count / feed.steps, model.weight_count, request.options
        at_once = request.rows_at_once or plan.rows_at_once(model, self._ranks.device.type == "cpu")
        few = weights <= min(model.data.count / _ROWS_PER_WEIGHT, _WEIGHTS_PER_ROW * rows)
        setup = Setup(
            batch_rows=rows,
            total_steps=0,
            draws=0,
            temperature=request.temperature,
            anchored=few and not untrained_norms(model.network),
            rows_at_once=request.rows_at_once or max(at_once, 2 * math.ceil(rows)),
            ranks=self._ranks,
            dtype=options.get("dtype", torch.float64),
            store=options.get("store"),
        )
        self._most_steps = self._wanted_steps(chains * plan.minibatch_seconds(model, rows))
        steps = self._most_steps
        if request.budget is not None:
            affordable = self._seconds_left / (chains * self._time_a_step(setup))
            steps = self._ranks.gather(min(steps, affordable))[0]
        # An anchor takes a pass, which from a loader costs as much as an epoch.
        affordable = isinstance(feed, HeldRows) or steps >= _FEWEST_EPOCHS * feed.steps
        draws = plan.minibatch_draws(model, options, chains)
        draws = options.get("draws", max(min(draws, int(steps / _STEPS_PER_DRAW)), 1))
        if request.epochs is not None and self._most_steps < draws + 2:
            raise ValueError(
                f"epochs={request.epochs:g} is {self._most_steps} steps, too few for "
                f"draws={draws}. Give more epochs."
            )
        least = _STEPS_PER_DRAW * draws if request.epochs is None else draws + 2
        steps, self._most_steps = max(steps, least), max(self._most_steps, least)
        return dataclasses.replace(
            setup, total_steps=round(steps), draws=draws, anchored=setup.anchored and affordable
        )

    def _wanted_steps(self, nominal_seconds: float) -> float:
        request, epoch = self._request, self._feed.steps
        if request.epochs is not None:
            return max(round(request.epochs * epoch), _STEPS_PER_DRAW)
        if request.budget is not None:
            return math.inf
        fewest, most = _FEWEST_EPOCHS * epoch, _MOST_EPOCHS * epoch
        steps = min(max(plan.CORE_SECONDS / nominal_seconds, fewest), max(most, _USUAL_STEPS))
        return round(request.effort * steps)

    def _time_a_step(self, setup: Setup) -> float:
        """Roughly, for the number of draws. The first gradient pays for setting up."""
        replica, times = replica_of(self._model), []
        batch = next(self._feed.epoch(0))
        for _ in range(2):
            began = time.perf_counter()
            float(setup.summed(replica, [batch], 1.0)[0])
            times.append(time.perf_counter() - began)
        return min(times) * (3 if setup.anchored else 2)

    def _new_chains(self, count: int) -> Iterator[Chain]:
        model, seed = self._model, self._place.seed
        fresh = model.choices.start == "optimize"
        values = starts.fresh_weights(model, count, seed) if fresh else starts.trained_start(model)
        for number in range(count):
            start = {name: value[number] if fresh else value for name, value in values.items()}
            yield Chain(model, self._setup, start, _seed_from(seed, 0, number))

    @property
    def _seconds_left(self) -> float:
        request = self._request
        if request.budget is None and request.epochs is not None:
            return math.inf
        budget = request.budget or request.effort * plan.BACKSTOP_SECONDS
        return _SAMPLER_SHARE * budget - request.elapsed

    def _batches(self) -> Iterator[Batch]:
        place = self._place
        while True:
            epoch = self._feed.epoch(_seed_from(place.seed, 1, place.epoch))
            for batch in itertools.islice(epoch, place.batch, None):
                place.batch, place.rows = place.batch + 1, place.rows + batch.rows
                yield batch
            place.epoch, place.batch = place.epoch + 1, 0

    def finish(self, received: list[signal.Signals]) -> str:
        """Returns why the run stopped short, if it did."""
        sampler, batches, stopped = self._sampler, self._batches(), ""
        shown = self._request.options.get("progress") if self._ranks.rank == 0 else False
        bar = tqdm(unit="step", disable=None if shown is None else not shown)
        began, first, count = time.perf_counter(), sampler.steps_taken, 1
        with contextlib.closing(bar):
            while sampler.steps_taken < sampler.total_steps and not stopped:
                for _ in range(min(count, sampler.total_steps - sampler.steps_taken)):
                    self._step(next(batches))
                pace = (time.perf_counter() - began) / (sampler.steps_taken - first)
                count, stopped = self._look(pace, sampler.steps_taken - first, received)
                bar.total = sampler.total_steps
                bar.set_description(sampler.phase, refresh=False)
                bar.update(sampler.steps_taken - bar.n)
                if time.perf_counter() - self._saved_at > _CHECKPOINT_SECONDS:
                    self._save()
        self._save()
        if not sampler.draws_taken:
            raise adapters.stop_for(signal.Signals[stopped])
        return stopped or ("max_seconds" if sampler.total_steps < self._most_steps else "")

    def _step(self, batch: Batch) -> None:
        place, steps = self._place, self._sampler.steps_taken
        if self._setup.anchored and steps >= place.next_anchor:
            place.next_anchor = steps + min(self._feed.steps, self._sampler.total_steps // _ANCHORS)
            for chain in self._chains:
                chain.move_anchor(self._feed.every_row(place.seed, self._setup.rows_at_once))
        for chain in self._chains:
            last = chain is self._chains[-1]  # a network may write into its input
            own = batch if last else Batch(*inputs.mapped(torch.clone, tuple(batch)))
            chain.step(own, place.rows / (steps + 1))

    def _look(self, pace: float, timed: int, received: list[signal.Signals]) -> tuple[int, str]:
        """Fit the steps to the time. Returns those until the next look, and any signal's name."""
        sampler = self._sampler
        least = 0 if sampler.draws_taken else _FEWEST_DRAWS + 2
        total = min(sampler.steps_taken + max(self._seconds_left / pace, least), self._most_steps)
        count = max(1, round(min(total / _LOOKS, _LONGEST_GAP / pace, timed)))
        # The first steps are slow, and must not bring the descent to an early end.
        settled = timed >= sampler.total_steps / _LOOKS or self._seconds_left < timed * pace
        found = self._ranks.gather((count, total, settled, received[0].name if received else ""))
        count, total, settled, _ = found[0]
        if settled and sampler.steps_taken < sampler.total_steps:
            for chain in self._chains:
                chain.sampler.total_steps = round(total)
        return count, max(name for *_, name in found)

    def _save(self) -> None:
        path = self._request.options.get("checkpoint")
        if path is not None and self._ranks.rank == 0:
            state = {
                "fingerprint": self._fingerprint(),
                "place": vars(self._place),
                "anchored": self._setup.anchored,
                "chains": [chain.state() for chain in self._chains],
            }
            run = adapters.StoredRun(len(self._chains), self._request.notes, state)
            adapters.write_checkpoint(path, run)
        self._saved_at = time.perf_counter()

    def posterior(self, stopped: str) -> grhmc.Posterior:
        values, buffers, stats = zip(*(chain.draws() for chain in self._chains), strict=True)
        joined = grhmc.Stats.join(stats, self._sampler.draws_taken)
        own_buffers = {name: torch.cat([part[name] for part in buffers]) for name in buffers[0]}
        return grhmc.Posterior(
            {name: self._joined([part[name] for part in values]) for name in values[0]},
            dataclasses.replace(joined, stopped=stopped, seed=self._place.seed),
            buffers=self._ranks.gather(own_buffers)[0],
        )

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
