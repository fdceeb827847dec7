"""The model of `fit("auto")`: a new choice, or the one that a checkpoint has."""

from collections.abc import Callable
from typing import NamedTuple

from torch_grhmc import TargetError

from .._data.reading import Data
from .._model.build import Choices, Model
from .._result.record import Record
from .._sampling import plan
from .._sampling.minibatch import BatchRun
from .._sampling.request import Request
from . import targets
from .contest import Contest
from .former import former_designs
from .plain import plain_recipe
from .recipe import Design, Recipe, Table


class Chosen(NamedTuple):
    model: Model
    record: Record
    in_batches: bool
    run: BatchRun | None = None  # that has begun as a trial


def choose_model(
    data: Data, choices: Choices, request: Request, build: Callable[[Recipe], tuple[Model, Record]]
) -> list[Chosen]:
    """There are several only if an old checkpoint may belong to any of them."""
    if (x := data.batches[0].x.single) is None or x.ndim > 2:
        raise TargetError(
            "fit('auto') builds a network for one table of rows and columns. For images, "
            "sequences or several inputs, give a network of your own."
        )

    def untried(recipe: Recipe) -> Chosen:
        model, record = build(recipe)
        return Chosen(model, record, plan.uses_minibatches(model, request))

    notes = request.notes
    seconds = notes.setdefault("sized_for", request.budget)
    if data.columns.spreads or data.loader or len(data.batches) > 1:
        return [untried(plain_recipe(data, choices, seconds))]
    table = Table(data, choices)
    if request.stored and not choices.rules.tries_candidates:
        return [untried(table.recipe(design)) for design in former_designs(table, request.stored)]
    if request.stored:
        return [untried(table.recipe(_stored_design(table, request)))]

    contest = Contest(table, request, lambda design: build(table.recipe(design)))
    winner, in_batches = contest.choose()
    name, style, ramps, hidden = winner.design
    notes["design"] = [name if isinstance(name, str) else None, style, ramps, list(hidden)]
    notes.update(selection=contest.report(winner), calibration=winner.factors)
    return [Chosen(*contest.model_of(winner.design), in_batches, winner.run)]


def _stored_design(table: Table, request: Request) -> Design:
    """A likelihood that the user names is kept, so that a checkpoint of another is refused."""
    name, style, ramps, hidden = request.notes.get("design") or table.design(None)
    if name is None or not targets.is_open(table.choices.likelihood):
        name = targets.usual_likelihood(table.data, table.choices.likelihood)
    return Design(name, style, ramps, tuple(hidden))
