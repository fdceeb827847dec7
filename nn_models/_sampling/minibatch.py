"""Sizes a mini-batch run, and gives it to the core's loop."""

import dataclasses
import math
import secrets
import time
from typing import Any

import torch

import torch_grhmc as grhmc
from torch_grhmc import adapters

from .._model.build import Model
from .._model.likelihoods import Located
from . import plan
from .feeds import Feed, HeldRows, StreamedRows
from .request import Request
from .training import Training
from .walker import Setup, replica_of, untrained_norms

_FEWEST_EPOCHS = 10  # of a run of the usual length, for the descent to see each row a few times
_MOST_EPOCHS = 200  # however cheap they are, unless that would be under `_USUAL_STEPS`
_USUAL_STEPS = 10_000  # the least of such a run, if the nominal work allows
_STEPS_PER_DRAW = 4  # the least, over the whole run, unless the user asks for more draws
_ROWS_PER_WEIGHT = 200  # from here on an anchor gains more than its second gradient costs
_WEIGHTS_PER_ROW = 2  # of a batch. With more, the anchor's own noise is too near the batch's
_WIDER_NOISE = 0.015  # of the noise scale: a bias worth telling of


class BatchRun:
    """It may begin with trials, for which it is given the `rest` of the model, without the
    held-out rows. Its chains then go on from there with all the rows."""

    def __init__(self, model: Model, request: Request, rest: Model | None = None) -> None:
        self._model, self._request, options = model, request, request.options
        self._ranks = ranks = request.ranks(model.network)
        model.network.to(ranks.device).front.to(ranks.device)
        like = next(model.network.parameters()).detach().new_empty(0)
        self._chains = options.get("chains", request.stored.chains if request.stored else 1)
        self._seed = ranks.gather(options.get("seed", secrets.randbits(62)) % 2**62)[0]
        self._rows = plan.batch_rows(model, request)
        self._feed: Feed = (StreamedRows if model.data.loader else HeldRows)(
            model, self._rows, like
        )
        self._fewer = None if rest is None else self._feed.of(rest)
        self._training: Training | None = None

    def _planned(self) -> tuple[Setup, float]:
        with adapters.uncompiled():
            return _plan(self._model, self._request, self._feed, self._ranks, self._chains)

    def _start(self, feed: Feed, setup: Setup, compiles: bool | str) -> Training:
        """For the steps and the draws of `setup`."""
        if self._training is None:
            setup, temperature = (
                dataclasses.replace(setup, compile=compiles),
                self._request.temperature,
            )
            parts = self._model, feed, setup, self._chains, self._seed, temperature
            self._training = Training(*parts)
        else:
            self._training.go_on(feed, setup.total_steps, setup.draws, compiles)
        return self._training

    def _sample(self, options: dict[str, Any], steps: float, seconds: float | None) -> Any:
        assert self._training is not None
        return adapters.sample_in_batches(
            self._training,
            self._ranks,
            options,
            most_steps=self._training.chains[0].schedule.step + steps,
            seconds=seconds,
            notes=self._request.notes,
        )

    def trial(
        self, steps: float, draws: int, time_share: float, may_compile: bool
    ) -> grhmc.Posterior:
        """For at most so many more steps, and that share of the time that is left."""
        assert self._fewer is not None
        whole = self._planned()[0]
        expected = min(steps, time_share * whole.total_steps) if self._request.budget else steps
        expected = max(round(expected), _STEPS_PER_DRAW * draws)
        setup = dataclasses.replace(whole, total_steps=expected, draws=draws)
        options = {n: v for n, v in self._request.options.items() if n != "checkpoint"}
        with adapters.uncompiled():
            self._start(self._fewer, setup, may_compile and whole.compile).prepare()
            seconds = _seconds_left(self._request)
            posterior: grhmc.Posterior = self._sample(
                options,
                max(round(steps) if math.isfinite(steps) else steps, expected),
                seconds and time_share * seconds,
            )
        if "SIG" in posterior.stats.stopped:
            raise KeyboardInterrupt
        return posterior

    def finish(self) -> tuple[grhmc.Posterior, list[str]]:
        """The draws, and a sentence for each sign that they are off."""
        model, request, was_tried = self._model, self._request, self._training is not None
        if self._rows and isinstance(request.minibatch, bool | str):
            request.notes["batch_rows"] = self._rows
        setup, most_steps = self._planned()
        with adapters.uncompiled():
            training = self._start(self._feed, setup, setup.compile)
            if was_tried:
                training.descend_again_if_due(request.notes.get("calibration"), bool(setup.compile))
            posterior = self._sample(request.options, most_steps, _seconds_left(request))
        doubts = training.doubts
        # Each weight's heat costs the fit half of itself, and a noise scale takes that up.
        heat = posterior.stats.batch_heat * posterior.stats.temperature * model.weight_count
        wider = heat / (2 * model.data.total)
        if isinstance(model.likelihood, Located) and wider > _WIDER_NOISE:
            doubts.append(
                f"The batches' own noise widens the noise scale, by {wider:.0%} or more. "
                "Larger batches lessen that, and minibatch=False removes it."
            )
        return posterior, doubts


def usual_steps(model: Model, request: Request) -> float:
    """Those that a run would take in torch, by their nominal cost."""
    rows = plan.batch_rows(model, request) or plan.minibatch_rows(model)
    chains = request.options.get("chains", 1)
    each = chains * plan.uncompiled_seconds(model, min(rows, model.data.count))
    epoch = math.ceil(model.data.count / rows)
    wanted = _wanted_steps(model, request, epoch, chains * plan.minibatch_seconds(model, rows))
    return min(wanted, (request.budget or math.inf) / each)


def _seconds_left(request: Request) -> float | None:
    if request.budget is None and request.epochs is not None:
        return None
    return request.seconds_left(request.budget or plan.BACKSTOP_SECONDS)


def _plan(
    model: Model, request: Request, feed: Feed, ranks: adapters.Ranks, chains: int
) -> tuple[Setup, float]:
    """With the most steps that the run may take."""
    rows, options = model.data.count / feed.steps, request.options
    at_once = request.rows_at_once or plan.rows_at_once(model, ranks.device.type == "cpu")
    few = model.weight_count <= min(model.data.total / _ROWS_PER_WEIGHT, _WEIGHTS_PER_ROW * rows)
    setup = Setup(
        batch_rows=rows,
        total_steps=0,
        draws=0,
        temperature=1.0 if request.temperature == "auto" else request.temperature,
        anchored=few and not untrained_norms(model.network),
        rows_at_once=request.rows_at_once or max(at_once, 2 * math.ceil(rows)),
        ranks=ranks,
        dtype=options.get("dtype", torch.float64),
        store=options.get("store"),
        descent_steps=plan.descent_steps(model),
    )
    steps = most = _wanted_steps(
        model, request, feed.steps, chains * plan.minibatch_seconds(model, rows)
    )
    if request.budget is not None:
        affordable = request.seconds_left(request.budget) / (
            chains * _time_a_step(model, feed, setup)
        )
        steps = ranks.gather(min(steps, affordable))[0]
    # An anchor takes a pass, which from a loader costs as much as an epoch.
    anchored = setup.anchored and (
        isinstance(feed, HeldRows) or steps >= _FEWEST_EPOCHS * feed.steps
    )
    anchored = request.stored.state["anchored"] if request.stored else anchored
    draws = plan.minibatch_draws(model, options, chains)
    draws = options.get("draws", max(min(draws, int(steps / _STEPS_PER_DRAW)), 1))
    fewest = draws * (2 if untrained_norms(model.network) else 1) + 2
    if request.epochs is not None and most < fewest:
        raise ValueError(
            f"epochs={request.epochs:g} is {most} steps, too few for draws={draws}. Raise epochs."
        )
    least = _STEPS_PER_DRAW * draws if request.epochs is None else fewest
    planned = dataclasses.replace(
        setup, total_steps=round(max(steps, least)), draws=draws, anchored=anchored
    )
    planned = dataclasses.replace(
        planned, compile=_compiles(model, request, feed, planned, chains * most)
    )
    return planned, max(most, least)


def _compiles(model: Model, request: Request, feed: Feed, setup: Setup, steps: float) -> bool | str:
    """As `Setup.compile` has it. `steps` is the most that all the chains together may take."""
    asked, obstacle = request.options.get("compile", "auto"), _obstacle(model, feed, setup)
    if asked is True and obstacle:
        adapters.warn_of_slow_engine(f"mini-batches are not compiled {obstacle}")
    seconds = setup.ranks.gather(request.budget and request.seconds_left(request.budget))[0]
    pays = plan.compiling_pays(model, setup.batch_rows, steps, seconds)
    return not obstacle and (asked is True or pays) and asked


def _obstacle(model: Model, feed: Feed, setup: Setup) -> str:
    if not isinstance(feed, HeldRows) or feed.only_block is None:
        return "from a loader"
    if not feed.like.is_cpu or setup.ranks.size > 1:
        return "on a GPU or for several ranks"
    if {p.dtype for p in model.network.parameters()} not in ({torch.float32}, {torch.float64}):
        return "in half or mixed precision"
    return "with a BatchNorm that is being trained" if untrained_norms(model.network) else ""


def _wanted_steps(model: Model, request: Request, epoch: int, nominal_seconds: float) -> float:
    if request.epochs is not None:
        return max(round(request.epochs * epoch), _STEPS_PER_DRAW)
    if request.budget is not None:
        return math.inf
    fewest, most = _FEWEST_EPOCHS * epoch, _MOST_EPOCHS * epoch
    steps = min(max(plan.CORE_SECONDS / nominal_seconds, fewest), max(most, _USUAL_STEPS))
    return round(plan.share_of_work(model) * steps)


def _time_a_step(model: Model, feed: Feed, setup: Setup) -> float:
    """Roughly, for the number of draws. The first gradient pays for setting up."""
    replica, batch, times = replica_of(model), next(feed.epoch(0)), []
    for _ in range(2):
        began = time.perf_counter()
        float(setup.summed(replica, [batch], 1.0)[0])
        times.append(time.perf_counter() - began)
    return min(times) * (3 if setup.anchored else 2)
