"""How a chain steers its own tolerance while it samples."""

from types import SimpleNamespace

import pytest
import torch

from torch_grhmc._dynamics import controller

TUNED = 0.01
LEAST = TUNED / controller.TIGHTENING
LIMIT = 0.1


def chain_at(tolerance):
    values = {"tolerance": tolerance, "least_tolerance": LEAST, "drift_limit": LIMIT}
    values |= {"recent_drift": 0.0, "recent_squares": 0.0, "recent_refreshes": 0.0}
    return SimpleNamespace(**{name: torch.tensor([[value]]) for name, value in values.items()})


def tolerance_after(chain, drift, refreshes):
    for _ in range(refreshes):
        chain.recent_drift += drift
        chain.recent_squares += drift**2
        controller.guard_drift(chain)
    return chain.tolerance.item()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stiff_spell_lowers_the_tolerance_only_while_it_lasts(sign):
    chain = chain_at(TUNED)
    assert tolerance_after(chain, sign * 10 * LIMIT, 100) == pytest.approx(LEAST)
    assert tolerance_after(chain, sign * LIMIT / 10, 500) == pytest.approx(TUNED)


def test_a_drift_just_under_the_limit_leaves_the_tolerance_alone():
    assert tolerance_after(chain_at(TUNED / 3), 0.8 * LIMIT, 200) == pytest.approx(TUNED / 3)
