"""Sizes a run by counting work, not by the clock, so that a seed gives the same draws."""

import dataclasses
import math
from typing import Any

from torch import nn
from torch.distributions import Distribution, constraints

from torch_grhmc import adapters

from .._model.build import Model
from .._model.likelihoods import Labelled
from .._model.target import NetworkTarget
from .request import SHARED_OPTIONS, TRIAL_LENGTH, TRIAL_SHARE, Request

TARGET_ESS = 400  # enough for a mean to within a twentieth of its standard deviation
CORE_SECONDS = 100.0  # the nominal work of a run that has no time budget and does not converge
_GOING_ON_SHARE = 0.15  # of that, from an earlier fit's draws, which need no descent or warm-up
BACKSTOP_SECONDS = 900.0  # for such a run, where the nominal costs are far too low
_STORED_NUMBERS = 60_000_000  # over all draws: half a gigabyte
_FEWEST_STORED = 10  # draws of a chain, however many weights there are
_MOST_DRAWS = 10_000  # of a chain
_DRAW_STEPS = 256  # a network's predictions change within a few hundred steps
_WARMUP_DRAWS = 100  # its chains find their level in as many, or else the warm-up goes on
_OPTIMIZER_STEPS = 1000  # of Adam: a chain then starts with a fair fit, for 1% of its steps
_CHEAPEST_DRAW = 16  # steps, however large the network
_FEWEST_DRAWS = 50  # for convergence to be judged
_STEPS_TO_CONVERGE = 500_000  # of a chain. R-hat falls with its length, so such a run has fewer
_STEPS_TO_PREDICT = 15_000  # of a chain. Past this, more chains predict better than longer ones

# Of all the chains of "auto". With fewer, mini-batches predicted as well or better.
_STEPS_FOR_A_TABLE = 12_000
_STEPS_TO_WARM_UP = 3000  # of all chains, with the starts and the checks of the engine

_STEPS_FOR_TWO_CHAINS = 100  # with fewer, merely starting the second would overrun the time

# Nominal seconds on one core.
_STEP = 3e-7  # of the exact sampler, which is compiled
_EAGER_STEP = 5e-4  # of mini-batches, which go through Python
_TORCH_OVERHEAD = 2e-3  # what compiling saves such a step, with its gradient
_COMPILING_REPAID = 5.0  # about twice what it takes to trace and to build that step
_EXACT_COMPILING = 12.0  # of the exact sampler's step for "auto", with its trials before it
_PRODUCT = 6e-11  # of a weight and an activation, forward and backward
_ACTIVATION = 3e-10  # a number that a layer gives out
_CHECKED_WEIGHT = 1e-6  # a weight that the trace holds, frozen or not, in all the engine's checks
_WEIGHT = 3e-9  # its part in the sampler's own step
_ROTATED_WEIGHT = (
    2e-8  # the same on mini-batches, where its gradient is rotated to a basis and back
)
_INPUT = 5e-10  # a number of x, read from memory
_ROW = 1e-8  # its likelihood

# In one piece of rows, by whether it is on the CPU. There, larger arrays come fresh from the system
# each time, which is several times slower. A GPU needs more to keep it busy.
_PIECE_ACTIVATIONS = {True: 2_000_000, False: 20_000_000}
_ACTIVATIONS_PER_WEIGHT = 2  # at the least, since each piece also adds up a whole gradient

_USUAL_BATCH = 256  # rows
_TABLE_BATCH = 512  # for the network of "auto", whose step costs as much as that many rows
# Unless the passes are counted, its chain gains more from quieter gradients than from more steps.
_LARGE_TABLE_BATCH = 1024
# In the rows, by whether y holds classes. With fewer, a noise scale came out too small.
_FEWEST_TABLE_BATCHES = {False: 4, True: 2}
_TABLE_DESCENT = 130  # steps, just enough to find its rate
_SMALL_TABLE, _SMALL_TABLE_DESCENT = 1000, 60  # rows, which a longer descent learns by heart
_LARGEST_BATCH = 2048  # where rows cost less than the step itself
_ROTATING_SHARES = 2  # a batch should cost this many times the rotations,
_LARGEST_ROTATED_BATCH, _FEWEST_ROTATED_BATCHES = 1024, 40  # but the descent needs its steps too
_FEWEST_BATCHES = 8  # in the data; with fewer, mini-batches save too little to be worth their noise
_LEAST_SAVING = 10  # a full gradient must cost this many mini-batch steps, for the same reason
_MOST_HELD = 250_000_000  # numbers that the exact path would copy from a loader: 2 GB
_MOST_TRACED_WEIGHTS = 2_000_000  # to look for jumps; beyond, that takes too long
_PREDICTION_PRODUCTS = 4e6  # for one row, over all mini-batch draws
_FEWEST_MINIBATCH_DRAWS = 80  # more gain a large network little
_TABLE_DRAWS = 200  # for the network of "auto": more only slow its predictions
_MOST_MINIBATCH_DRAWS = 4000  # which give a small model's sds to a few percent


def uses_minibatches(model: Model, request: Request) -> bool:
    """The one place where the path is chosen. A checkpoint goes on along its own."""
    obstacle = _obstacle(model, request)
    if request.minibatch is False:
        return False
    if request.minibatch != "auto" or request.epochs is not None:
        if obstacle:
            raise ValueError(f"Mini-batches cannot be used: {obstacle}. Give minibatch=False.")
        return True
    if obstacle or request.stored:
        return not obstacle
    if earlier := model.choices.earlier:
        return earlier.draws.stats.integrator == "minibatch"
    if model.choices.groups is not None:
        working = (request.budget or CORE_SECONDS) - _EXACT_COMPILING
        return working < _STEPS_FOR_A_TABLE * _step_seconds(model)
    data = model.data
    too_large = data.loader and data.count * data.numbers_in_a_row > _MOST_HELD
    full = _step_seconds(model) + data.count * _reading_seconds(model)
    steps = _seconds_of_one_run(model, request) / full
    saves = full > _LEAST_SAVING * minibatch_seconds(model, _USUAL_BATCH)
    many = data.count >= _FEWEST_BATCHES * _USUAL_BATCH
    is_cheaper = full > minibatch_seconds(model, minibatch_rows(model))
    too_slow = (steps < _STEPS_TO_PREDICT and saves and many) or (
        steps < _STEPS_TO_WARM_UP and is_cheaper
    )
    # Classes that a model can separate are best predicted near a descent, which only this path has.
    separates = isinstance(model.likelihood, Labelled) and model.weight_count > data.total
    needs_descent = request.temperature == "auto" and separates
    return bool(too_large or too_slow or needs_descent) and not has_jumps(model)


def remark(model: Model, request: Request, in_batches: bool) -> str:
    """Empty unless an argument means something else here than it does to the optimiser."""
    if in_batches:
        is_open = isinstance(request.minibatch, bool | str) and not model.data.loader
        if not (is_open and request.rows_at_once):
            return ""
        rows = batch_rows(model, request) or minibatch_rows(model)
        return (
            f"batch_size only limits the memory. Each step uses up to {rows} rows; give "
            f"minibatch={request.rows_at_once} if you mean that many."
        ) * (rows != request.rows_at_once)
    if "metric" not in request.options or request.minibatch is False or request.stored:
        return ""
    shared = {name: v for name, v in request.options.items() if name != "metric"}
    return (
        "metric is an option of the exact sampler, so that is used, though mini-batches would be "
        "faster here. Leave it out, or give minibatch=False if you mean this."
    ) * uses_minibatches(model, dataclasses.replace(request, options=shared))


def _seconds_of_one_run(model: Model, request: Request) -> float:
    """For the exact sampler's steps. To choose a temperature, it makes several short runs."""
    seconds = request.budget or CORE_SECONDS
    if request.temperature == "auto":
        seconds *= TRIAL_SHARE if request.budget else TRIAL_LENGTH
    return seconds - _CHECKED_WEIGHT * sum(p.numel() for p in model.network.parameters())


def has_jumps(model: Model) -> bool:
    """In the weights, as a step function makes them. Only a traced run can treat those."""
    if sum(p.numel() for p in model.network.parameters()) > _MOST_TRACED_WEIGHTS:
        return False
    few = model.prepared(model.batches[0].take(slice(2)))
    target = NetworkTarget(model.network, model.likelihood, model.prior, 1.0, rows_at_once=2)
    return adapters.has_jumps(target, [few.for_tracing()])


def _obstacle(model: Model, request: Request) -> str:
    # By itself `compile` still chooses the exact sampler, as it did when only that one had it.
    is_asked_for = request.minibatch != "auto" or request.epochs is not None
    if named := sorted(request.options.keys() - SHARED_OPTIONS - {"compile" * is_asked_for}):
        return f"{named[0]} is an option of the exact sampler"
    if request.stored and request.stored.state is None:
        return "the checkpoint is of the exact sampler"
    return obstacle_in(model)


def obstacle_in(model: Model) -> str:
    """Why mini-batches cannot sample this model, if they cannot."""
    if model.is_whole:
        return "the network or the likelihood needs all the rows together"
    return "the prior has walls" if has_walls(model) else ""


def has_walls(model: Model) -> bool:
    own = [choice for choice in model.prior.choices.values() if isinstance(choice, Distribution)]
    return any(
        getattr(c.support, "base_constraint", c.support) is not constraints.real for c in own
    )


def row_seconds(products: float, activations: float) -> float:
    return products * _PRODUCT + activations * _ACTIVATION


def _row_seconds(model: Model) -> float:
    return row_seconds(model.found.size.products, model.found.size.activations)


def _reading_seconds(model: Model) -> float:
    """Of a row. It matters only beside a network with hardly more weights than inputs."""
    return _ROW + _INPUT * min(model.data.numbers_in_a_row, model.found.size.products)


def _step_seconds(model: Model) -> float:
    return _STEP + model.data.count * _row_seconds(model) + model.weight_count * _WEIGHT


def minibatch_seconds(model: Model, rows: float) -> float:
    each = _row_seconds(model) + _reading_seconds(model)
    return _EAGER_STEP + rows * each + model.weight_count * _WEIGHT


def uncompiled_seconds(model: Model, rows: float) -> float:
    """Of a whole mini-batch step in torch."""
    return _TORCH_OVERHEAD + rows * _row_seconds(model) + model.weight_count * _ROTATED_WEIGHT


def compiling_pays(model: Model, rows: float, steps: float, budget: float | None) -> bool:
    """For that many mini-batch steps, or as many as the `budget` has time for."""
    each = uncompiled_seconds(model, rows)
    steps = min(steps, (budget or math.inf) / each)
    return each < 2 * _TORCH_OVERHEAD and steps * _TORCH_OVERHEAD > _COMPILING_REPAID


def minibatch_rows(model: Model) -> int:
    """Rows that cost little beside the rest of a step may as well lessen the noise."""
    rows = _USUAL_BATCH if model.choices.groups is None else _TABLE_BATCH
    while rows < _LARGEST_BATCH and minibatch_seconds(model, 2 * rows) < 1.5 * _EAGER_STEP:
        rows *= 2
    rotating = (
        _ROTATING_SHARES
        * _ROTATED_WEIGHT
        * model.weight_count
        * model.choices.rules.has_kronecker_metric
    )
    most = min(_LARGEST_ROTATED_BATCH, model.data.count / _FEWEST_ROTATED_BATCHES)
    while 2 * rows <= most and rows * _row_seconds(model) < rotating:
        rows *= 2
    return max(1, min(rows, math.ceil(model.data.count / _FEWEST_BATCHES)))


def batch_rows(model: Model, request: Request) -> int | None:
    """Those that the user asked for, or that suit "auto". None leaves it to `minibatch_rows`, or
    to a loader."""
    if not isinstance(request.minibatch, bool | str):
        return int(request.minibatch)
    if model.choices.groups is None or not model.choices.rules.tries_candidates:
        return None
    rows = minibatch_rows(model)
    if request.epochs is None and _LARGE_TABLE_BATCH * _row_seconds(model) < _TORCH_OVERHEAD:
        batches = _FEWEST_TABLE_BATCHES[isinstance(model.likelihood, Labelled)]
        rows = min(_LARGE_TABLE_BATCH, math.ceil(model.data.count / batches))
    return int(request.notes.get("batch_rows", rows))


def descent_steps(model: Model) -> int | None:
    """The network of "auto" has a short descent. A longer one overfits a table, and the chain then
    takes long to find the noise again."""
    has_hidden_layers = any(isinstance(part, nn.ReLU) for part in model.network.modules())
    if model.choices.groups is None or not has_hidden_layers:
        return None
    return _TABLE_DESCENT if model.data.total > _SMALL_TABLE else _SMALL_TABLE_DESCENT


def optimizer_steps(model: Model, request: Request) -> int:
    """Of the exact sampler's descent. It is short for the same reason, unless a trial has shown
    that y has little noise to overfit."""
    may_overfit = model.choices.rules.tries_candidates and not request.notes.get("little_noise")
    return _TABLE_DESCENT if may_overfit and descent_steps(model) else _OPTIMIZER_STEPS


def minibatch_draws(model: Model, options: dict[str, Any], chains: int) -> int:
    cheap = _PREDICTION_PRODUCTS / max(model.weight_count, model.found.size.products) / chains
    wanted = max(_FEWEST_MINIBATCH_DRAWS, min(round(cheap), _MOST_MINIBATCH_DRAWS))
    wanted = wanted if model.choices.groups is None else min(wanted, _TABLE_DRAWS)
    return min(wanted, _draws_that_fit(model, options, chains))


def rows_at_once(model: Model, on_cpu: bool) -> int:
    wanted = max(_PIECE_ACTIVATIONS[on_cpu], _ACTIVATIONS_PER_WEIGHT * model.weight_count)
    pieces = math.ceil(model.data.count * model.found.size.activations / wanted)
    return math.ceil(model.data.count / max(pieces, 1))


def _draws_that_fit(model: Model, options: dict[str, Any], chains: int) -> int:
    if "store" in options:
        return _MOST_DRAWS
    return max(_FEWEST_STORED, min(_MOST_DRAWS, _STORED_NUMBERS // (chains * model.weight_count)))


def _chains(steps: float, wanted_each: int) -> int:
    if steps < _STEPS_FOR_TWO_CHAINS:
        return 1
    return 8 if steps >= 8 * wanted_each else 4 if steps >= 4 * _STEPS_TO_PREDICT else 2


def share_of_work(model: Model) -> float:
    """Of a run whose length the user has not set."""
    return _GOING_ON_SHARE if model.choices.earlier else 1.0


def exact_options(model: Model, request: Request) -> dict[str, Any]:
    """The user's options, with defaults for this network."""
    options, timed = request.options, request.budget is not None
    work = request.effort * share_of_work(model) * CORE_SECONDS
    steps = (request.budget or work) / _step_seconds(model)
    chains = _chains(steps, _STEPS_TO_PREDICT if timed else _STEPS_TO_CONVERGE)
    if earlier := model.choices.earlier:
        chains = max(len(earlier.draws.stats.log_density), min(chains, 2))
    chains = max(chains, adapters.launched_ranks(options.get("alone")))
    chains = options.get("chains", request.stored.chains if request.stored else chains)
    planned: dict[str, Any] = {
        "chains": chains,
        "draws": _draws_that_fit(model, options, chains),
        "max_seconds": request.effort * BACKSTOP_SECONDS,
        "max_steps": _DRAW_STEPS,
        "warmup": _WARMUP_DRAWS,
        "target_ess": None if "draws" in options else request.effort * TARGET_ESS,
    }
    if not timed:
        each = round(steps / chains / (4 * _WARMUP_DRAWS))
        planned["max_steps"] = max(_CHEAPEST_DRAW, min(_DRAW_STEPS, each))
        affordable = max(_FEWEST_DRAWS, round(steps / chains / planned["max_steps"]))
        planned["draws"] = min(planned["draws"], affordable)
    return planned | options
