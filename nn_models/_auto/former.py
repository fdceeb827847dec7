"""The design of a checkpoint of format 4, which did not store it."""

from typing import Any

from torch_grhmc import adapters

from .._model.likelihoods import NAMED
from .._sampling.plan import CORE_SECONDS
from . import plain, targets
from .recipe import MOST_RAMP_INPUTS, ROWS_FOR_A_RAMP, Design, Table

_MOST_RAMPS = {False: 10, True: 16}  # for a column, by whether the run was on mini-batches
_MINIBATCH_WIDTHS = {0: 24, 5000: 32, 50_000: 64}  # by the fewest rows for each
# The likelihoods that it may have chosen, by a parameter that only they have.
_BY_PARAMETER = {
    "likelihood.gains": ["mixture"],
    "likelihood.gain": ["heteroscedastic_t"],
    "likelihood.log_sigma": ["lognormal"],
    "likelihood.log_spread": ["negative_binomial", "gamma"],
}


def former_designs(table: Table, stored: adapters.StoredRun) -> list[Design]:
    """There are two if only the checkpoint's log densities can tell which it is."""
    notes, rows = stored.notes or {}, table.count
    in_batches = notes["in_batches"]
    ramps = min(rows // ROWS_FOR_A_RAMP, _MOST_RAMPS[in_batches])
    ramps = min(ramps, MOST_RAMP_INPUTS // max(table.numbers, 1))
    if in_batches:
        hidden = [max(width for least, width in _MINIBATCH_WIDTHS.items() if rows >= least)] * 2
    else:
        seconds = (notes["sized_for"] or CORE_SECONDS) * rows / table.data.count
        inputs = table.inputs("ramps", ramps)[0].width
        hidden = plain.hidden_widths(rows, inputs, seconds, wide_if_slow=False)
    return [Design(name, "ramps", ramps, tuple(hidden)) for name in _likelihoods(table, stored)]


def _likelihoods(table: Table, stored: adapters.StoredRun) -> list[Any]:
    usual = [targets.usual_likelihood(table.data, table.choices.likelihood)]
    if table.data.labels.classes or not targets.is_open(table.choices.likelihood):
        return usual
    if stored.state is not None:
        kind = stored.state["fingerprint"]["likelihood"]
        return [name for name, known in NAMED.items() if known.__name__ == kind] or usual
    names = next((names for own, names in _BY_PARAMETER.items() if own in stored.names), usual)
    y = table.rows.y.double()
    return [name for name in names if not NAMED[name](1).is_outside(y).any()] or usual
