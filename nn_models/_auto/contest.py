"""Chooses the model of "auto" by held-out rows.

1. Each likelihood that suits y gets a quick linear fit, and so does the plainest model.
2. The best of them get a short run of a network on mini-batches: as many as the time allows.
3. The best network goes on a little, and is then compared with the best linear fit.

The winner's chain goes on with all the rows, so its trial is not lost.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch_grhmc as grhmc

from .._data.inputs import Inputs
from .._model.build import LOW_TRUST, Model
from .._result.calibration import HeldOut, choose_factors, scores_by_row
from .._result.predictive import Predictive
from .._result.record import Record
from .._sampling import holding, plan
from .._sampling.minibatch import BatchRun, usual_steps
from .._sampling.request import SHARED_OPTIONS, Request
from .._sampling.temperature import is_clearly_above
from . import targets
from .judging import Judge, Marks, ranked
from .pilot import Pilot
from .recipe import Design, Table

_FEWEST_ROWS = 50  # of which a fifth can tell a bad candidate from a good one
_TRIAL_STEPS = 400  # a descent, a tuning and some draws
_TRIAL_DRAWS = (8, 32)  # the fewest and the most. More would hardly change a score
_MOST_OUTPUTS = 160_000  # of those draws at the held-out rows, which a calibration scores often
_FEWEST_STEPS = 150  # of a whole run. In fewer, no trial would show what a network can do
_MOST_NETWORKS = 3
_TRIALS_SHARE = 0.25  # of the nominal work, if there are several networks to try
_MOST_TIME_SHARE = 0.4  # of the time that is left, for the first trials of the networks
_SECOND_SHARE = 0.25  # of the run that is left, for the best network's second trial
# An RMSE, in y's sds. Under it, a trial's errors are mostly misfit that the exact sampler removes.
_LITTLE_NOISE = 0.15
# Standard errors by which a candidate must win. A linear fit only sets the order of the trials.
_CLEAR_WIN, _FAIR_WIN = 1.0, 0.5
# For a linear model, over a network that the exact sampler will take much further than its trial.
_SURE_WIN = 3.0
_FAILURES = (grhmc.TargetError, ArithmeticError, RuntimeError)


@dataclasses.dataclass
class Candidate:
    design: Design
    marks: Marks | None = None
    factors: dict[str, float] | None = None  # of a calibration that clearly helps
    run: BatchRun | None = None


class Contest:
    """`build` gives a design's model, with the record of its fit."""

    def __init__(
        self, table: Table, request: Request, build: Callable[[Design], tuple[Model, Record]]
    ) -> None:
        self._table, self._request, self._build = table, request, build
        asked, data = table.choices.likelihood, table.data
        self._likelihoods: list[Any] = [targets.usual_likelihood(data, asked)]
        if targets.is_open(asked) and not data.labels.classes:
            self._likelihoods = targets.likelihoods_for(table.rows)
        self._built: dict[Design, tuple[Model, Record]] = {}
        self._tried: list[Candidate] = []
        self._notes: list[str] = []
        self._held_rows = 0
        self._goes_on = False  # whether the winner's run is its trial's continuation
        self._usual = table.design(self._likelihoods[0])
        # A fault in the data shows here, with a likelihood that no offset can overflow.
        safest = next((n for n in self._likelihoods if n in targets.FLEXIBLE), self._likelihoods[0])
        self._first = self.model_of(table.design(safest))[0]
        self._agreed = lambda value: request.ranks(self._first.network).gather(value)[0]

    def model_of(self, design: Design) -> tuple[Model, Record]:
        if design not in self._built:
            with warnings.catch_warnings(action="ignore" if self._built else None):
                self._built[design] = self._build(design)
        return self._built[design]

    def choose(self) -> tuple[Candidate, bool]:
        """The winner, and whether it is to be sampled on mini-batches."""
        winner = Candidate(self._usual)
        if callable(self._usual.likelihood):
            self._notes.append("With a likelihood of your own, no other model was tried.")
        elif self._table.data.count < _FEWEST_ROWS:
            self._notes.append("There are too few rows to hold any out, so no model was tried.")
        else:
            with warnings.catch_warnings(action="ignore", category=grhmc.SamplingWarning):
                return self._by_trials()
        return winner, plan.uses_minibatches(self._first, self._request)

    def _by_trials(self) -> tuple[Candidate, bool]:
        linear, designs = self._pilots()
        model = self.model_of(designs[0])[0]
        in_batches = plan.uses_minibatches(model, self._request)
        steps = usual_steps(model, self._request)
        if steps < _FEWEST_STEPS or plan.obstacle_in(model):
            cause = plan.obstacle_in(model) or "the run is too short"
            self._notes.append(f"The network was taken without a trial, since {cause}.")
            return Candidate(designs[0]), in_batches
        count = min(max(int(_TRIALS_SHARE * steps / _TRIAL_STEPS), 1), _MOST_NETWORKS)
        networks = [Candidate(design) for design in self._line_up(designs, count, in_batches)]
        self._tried += networks
        self._goes_on = goes_on = in_batches and self._request.temperature != "auto"
        first_steps = min(_TRIAL_STEPS, steps)
        for network in networks:
            share, is_alone = _MOST_TIME_SHARE / len(networks), len(networks) == 1
            self._try(network, first_steps, share, may_compile=goes_on and is_alone)
        best = self._best(networks)
        if not in_batches and self._has_little_noise():
            self._notes.append("y has too little noise for a short trial to judge its likelihood.")
            best, self._request.notes["little_noise"] = networks[0], True
            if min(map(_mean_square, networks)) < _mean_square(linear):
                linear = None
        if best and goes_on and _SECOND_SHARE * steps > _TRIAL_STEPS:
            more = math.inf if self._is_timed else _SECOND_SHARE * steps
            self._try(best, more, _SECOND_SHARE, may_compile=True)
        finalists = self._ranked([best, linear], _CLEAR_WIN if in_batches else _SURE_WIN)
        winner = next(iter(finalists), Candidate(self._usual))
        if winner is linear and goes_on:
            self._try(linear, first_steps, _MOST_TIME_SHARE, may_compile=True)
        winner.factors = _for_a_longer_run(winner.factors)
        if not goes_on:
            winner.run = winner.factors = None
        return winner, in_batches

    def _line_up(self, designs: list[Design], count: int, in_batches: bool) -> list[Design]:
        """The first is kept unless another is clearly better. The usual likelihood is flexible, so
        it gains most from a long run, and least from a linear fit."""
        if count == 1 or "offset" in self._table.rows.terms:  # whose reading the linear fits show
            return designs[:count]
        if not in_batches:
            return list(dict.fromkeys([self._usual, *designs]))[:count]
        if self._usual not in designs[:count]:
            return [*designs[: count - 1], self._usual]
        return designs[:count]

    def _has_little_noise(self) -> bool:
        """The noise is no larger than the errors of the best candidate."""
        is_number = not self._table.data.labels.classes
        return is_number and min(map(_mean_square, self._tried)) < _LITTLE_NOISE**2

    @property
    def _is_timed(self) -> bool:
        return self._request.budget is not None and self._request.epochs is None

    @functools.cached_property
    def _judge(self) -> Judge:
        return Judge(self._table.rows.y)

    def _pilots(self) -> tuple[Candidate | None, list[Design]]:
        """The best linear model, and the networks that are worth a trial, the likeliest first."""
        table, held = self._table, holding.held_mask(self._first)
        self._held_rows = int(held.sum())
        is_plain = targets.is_open(table.choices.likelihood) and "mixture" in self._likelihoods
        plainest = "gaussian" if is_plain else self._likelihoods[0]
        designs = [table.design(name, is_linear=True) for name in self._likelihoods]
        designs += [table.design(plainest, "plain", is_linear=True)]
        designs += [table.design(plainest, "dense", is_linear=True)] * table.may_be_dense
        pilots: dict[str, Pilot] = {}
        for design in designs:
            if design.style not in pilots:
                features, x = table.inputs(design.style, design.ramps)
                rows = table.rows._replace(x=Inputs(x[:, : features.width]))
                pilots[design.style] = Pilot(rows, held, len(table.data.labels.classes))
            outputs = targets.outputs_for(table.data, design.likelihood)[0]
            self._tried.append(candidate := Candidate(design))
            predict = functools.partial(pilots[design.style].predict, design.likelihood, outputs)
            self._mark(candidate, predict, calibrates=False)
        linear = self._ranked(self._tried, _FAIR_WIN)
        order = [each.design for each in linear]
        likeliest = next(
            (d.likelihood for d in order if d.style == "ramps"), self._usual.likelihood
        )
        networks = [
            table.design(design.likelihood if design.style == "ramps" else likeliest, design.style)
            for design in order
            if design.style != "plain"
        ]
        return next(iter(linear), None), networks or [self._usual]

    def _try(self, candidate: Candidate, steps: float, share: float, may_compile: bool) -> None:
        def predict() -> HeldOut:
            model, record = self.model_of(candidate.design)
            rest, held = holding.hold_out(model)
            candidate.run = candidate.run or BatchRun(model, self._for_trials, rest)
            draws = _MOST_OUTPUTS // (self._held_rows * math.prod(model.found.size.shape))
            draws = min(max(draws, _TRIAL_DRAWS[0]), _TRIAL_DRAWS[1])
            posterior = candidate.run.trial(steps, draws, share, may_compile)
            predictive = Predictive(posterior, model.network, model.likelihood, record)
            return holding.evaluated(predictive, model, held)

        self._mark(candidate, predict, calibrates=True)

    @functools.cached_property
    def _for_trials(self) -> Request:
        request = self._request
        if self._goes_on:
            return request
        shared = SHARED_OPTIONS - {"chains", "draws", "store"}
        options = {name: value for name, value in request.options.items() if name in shared}
        temperature = 1.0 if request.temperature == "auto" else request.temperature
        return dataclasses.replace(request, options=options, temperature=temperature)

    def _mark(self, candidate: Candidate, predict: Callable[[], HeldOut], calibrates: bool) -> None:
        """A candidate that fails is left with no marks."""
        try:
            rows = predict()
            candidate.factors = _helpful_factors(rows) if calibrates else None
            marks = self._judge.marks(rows, candidate.factors)
            candidate.marks = marks if marks.are_finite else None
        except _FAILURES as error:
            cause = str(error).partition("\n")[0].partition(". ")[0]
            self._notes.append(f"The trial of '{candidate.design.words}' failed: {cause}.")
            candidate.marks = None
        candidate.marks, candidate.factors = self._agreed((candidate.marks, candidate.factors))
        if candidate.marks is None:
            candidate.run = candidate.factors = None

    def _ranked(self, candidates: list[Any], errors: float) -> list[Candidate]:
        marked = [each for each in candidates if each and each.marks]
        return [marked[at] for at in ranked([each.marks for each in marked], errors)]

    def _best(self, candidates: list[Any]) -> Candidate | None:
        return next(iter(self._ranked(candidates, _CLEAR_WIN)), None)

    def report(self, winner: Candidate) -> dict[str, Any]:
        """For the fit to keep, in plain values."""
        tried = {each.design.words: each.marks and each.marks.scores for each in self._tried}
        notes = list(self._notes)
        if classes := self._table.data.labels.classes:
            y = self._table.rows.y.flatten()
            numbers, sizes = y[y >= 0].long().unique(return_counts=True)
            if lone := [classes[number] for number in numbers[sizes == 1].tolist()]:
                notes.append(f"The classes {lone[:5]} have one row each, so no trial scored them.")
        chosen = winner.design.words
        return {"rows": self._held_rows, "tried": tried, "chosen": chosen, "notes": notes}


def _mean_square(candidate: Candidate | None) -> float:
    """Of its errors on the held-out rows, in y's sds. It is infinite if there are none."""
    return float(candidate.marks.squares.mean()) if candidate and candidate.marks else math.inf


def _helpful_factors(rows: HeldOut) -> dict[str, float] | None:
    factors = choose_factors(rows)
    helps = is_clearly_above(scores_by_row(rows, factors), scores_by_row(rows, None))
    return factors if helps else None


def _for_a_longer_run(factors: dict[str, float] | None) -> dict[str, float] | None:
    """A trial's few draws are too sure, as the later ones are not. So its factors are taken half
    way, unless the predictions rest on the descent."""
    if factors is None or factors.get("trust", 1.0) < LOW_TRUST:
        return factors
    return {name: math.sqrt(value) for name, value in factors.items()}
