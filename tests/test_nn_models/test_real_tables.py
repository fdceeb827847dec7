"""Tables as they come: their columns, their categories and their targets."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from support import randn
from torch import nn

import nn_models
import torch_grhmc as grhmc
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.features import Features
from _grhmc_shared.tables.table import Table
from nn_models._data.scaling import Scaling
from nn_models._model.likelihoods import Mixture
from torch_grhmc import adapters

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
QUICK = {"seed": 0, "minibatch": 100, "epochs": 200, "draws": 100}
DAYS = pd.to_datetime(["2024-03-01 12:00", "2024-03-05 00:00", "2024-04-01 06:00", None])
TABLE = pd.DataFrame(
    {
        "a": [1.5, np.nan, -2.0, 0.25],
        "kind": ["u", "v", None, "u"],
        "when": DAYS,
        "stay": pd.to_timedelta([1, 36, 6, 12], "h"),
        "flag": [True, False, True, True],
    }
)


def codes(table, trained=TABLE):
    return Columns.of(trained, fill=True, spreads=False).codes(table)


def test_a_table_means_the_same_in_every_container(tmp_path):
    expected = codes(TABLE)
    assert expected[0].tolist() == [1.5, 0.0, 19783.5, 1 / 24, 1.0]
    TABLE.drop(columns="stay").to_csv(tmp_path / "t.csv", index=False)
    file = Table(tmp_path / "t.csv", keeps_missing=True)
    forms = [
        pa.table(TABLE[TABLE.columns[::-1]]),
        pl.from_pandas(TABLE).with_columns(pl.col("kind").cast(pl.Categorical)).lazy(),
        TABLE.assign(when=DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit("s")),
        TABLE.assign(when=["2024-03-01T21:00+09:00", "2024-03-05", "2024-04-01 06:00:00", ""]),
        TABLE.assign(
            a=[decimal.Decimal("1.5"), None, decimal.Decimal(-2), decimal.Decimal("0.25")]
        ),
        TABLE.assign(a=["1.5", "NA", "-2", ".25"], kind=[" U", "v", "", "u"]),
        TABLE.astype(object).to_numpy(),
        file.frame(file.names).assign(stay=TABLE["stay"].to_numpy()),
    ]
    for form in forms:
        torch.testing.assert_close(codes(form), expected, equal_nan=True)
    for form in forms[:5]:
        torch.testing.assert_close(codes(TABLE, trained=form).nansum(), expected.nansum())


def test_an_offset_in_a_file_is_part_of_the_instant(tmp_path):
    (tmp_path / "t.csv").write_text("when,y\n2024-03-02T00:00:00Z,1\n2024-03-01T16:00:00-08:00,2\n")
    assert Table(tmp_path / "t.csv").column("when").nunique() == 1


@given(st.lists(st.integers(0, 2**53), min_size=2, max_size=5, unique=True))
@settings(max_examples=20)
def test_a_category_is_the_same_as_a_number_a_float_or_a_text(numbers):
    trained = pd.DataFrame({"site": pd.Categorical(numbers)})
    expected = codes(trained, trained)
    assert len(expected.unique()) == len(numbers)
    for spell in (float, str, "{}.0".format):
        assert torch.equal(
            codes(pd.DataFrame({"site": list(map(spell, numbers))}), trained), expected
        )
    assert torch.equal(codes(np.array(numbers)[:, None], trained), expected)


@pytest.mark.parametrize(
    ("column", "message"),
    [([[1], [2], [3], [4]], "'b' holds a list"), ([1.0, np.inf, 2.0, 3.0], "Row 1, column 'b'")],
)
def test_a_column_that_cannot_be_understood_is_named(column, message):
    with pytest.raises(grhmc.TargetError, match=message):
        nn_models.fit("auto", TABLE.assign(b=column), np.arange(4.0))


def test_a_table_too_large_for_the_memory_is_named(monkeypatch):
    monkeypatch.setattr(adapters, "memory", lambda: 100)
    with pytest.raises(grhmc.TargetError, match="'kind' has 2 levels"):
        nn_models.fit(nn.Linear(8, 1), TABLE, np.arange(4.0))
    with pytest.raises(grhmc.TargetError, match="more than fits in memory"):
        nn_models.fit("auto", TABLE, np.arange(4.0))


def features_of(table):
    columns = Columns.of(table, fill=True, spreads=False)
    return Features.of(columns.codes(table), columns, 10).apply(columns.codes(table))


def test_one_wild_cell_moves_no_other_row_and_zeros_take_no_ramps():
    values = randn(1000, seed=0).numpy()
    tame, wild = (features_of(pd.DataFrame({"a": [first, *values]})) for first in (5.0, 1e9))
    assert wild.abs().max() < 4.1
    torch.testing.assert_close(wild[1:], tame[1:], rtol=0, atol=0.01)
    assert features_of(pd.DataFrame({"a": np.maximum(values - 1.3, 0)})).shape[1] >= 8


def test_dates_get_the_cycles_that_the_rows_cover():
    def inputs(hours, step):
        start = datetime.datetime(2024, 1, 1)
        dates = [start + datetime.timedelta(hours=at) for at in range(0, hours, step)]
        return features_of(pd.DataFrame({"when": dates})).shape[1]

    plain = inputs(30, 1)
    assert [inputs(*span) - plain for span in [(100, 1), (1000, 24), (1000, 1), (20_000, 7)]] == [
        6,
        6,
        12,
        18,
    ]


@pytest.mark.quick(levels=12)
@pytest.mark.parametrize("levels", [12, 150])
def test_levels_are_pooled_and_a_new_one_is_drawn_from_their_prior(levels, tmp_path):
    effects, shop = randn(levels, seed=0).numpy(), np.arange(600) % levels
    x = pd.DataFrame(
        {"a": randn(600, seed=1), "shop": [f"s{k}" for k in shop], "same": 1, "none": None}
    )
    y = x["a"] + effects[shop] + 0.3 * randn(600, seed=2).numpy()
    with pytest.warns(UserWarning, match="Left out column '(same|none)'"):
        nn_models.fit("auto", x, y, **QUICK).save(tmp_path / "fit.pt")
    fit = nn_models.load(tmp_path / "fit.pt")
    new = pd.DataFrame({"shop": [*(f"s{k}" for k in range(levels)), "opened today"], "a": 0.0})
    with pytest.warns(UserWarning, match="'shop'.*'opened today'") as caught:
        found = fit.predict(new)
    assert len(caught) == 1
    torch.testing.assert_close(found.mean[:-1], fit.predict(new[:-1]).mean)
    # A level's own rows would leave 0.3 / sqrt(their number), and ignoring it would leave 1.
    assert (found.mean[:-1] - torch.tensor(effects)).square().mean().sqrt() < 0.25
    assert found.std[-1] > 1.5 * found.std[:-1].mean()
    assert list(fit.relevance().index[2:]) == ["same", "none"]


def test_a_target_that_is_mostly_zero_gets_its_mean():
    random, x = np.random.default_rng(0), randn(800, 2, seed=0)
    y = (random.random(800) < 0.25) * random.gamma(4, 25, 800)
    fit = nn_models.fit("auto", x, y, **QUICK | {"epochs": 100})
    assert fit.posterior.attrs["likelihood"] == "mixture"
    prediction = fit.predict(x[:100])
    assert float(prediction.mean.mean()) == pytest.approx(25, abs=4.5 * y.std() / 800**0.5)
    assert prediction.log_density(np.zeros(100)).max() < 0  # it has not collapsed


def test_the_mixtures_density_and_moments_are_those_of_its_components():
    mixture = Mixture(2).double()
    for seed, parameter in enumerate(mixture.parameters()):
        parameter.data = randn(*parameter.shape, seed=seed)
    output, y, values = randn(5, 20, seed=9), randn(5, 2, seed=8), dict(mixture.named_parameters())
    each = mixture.distribution(output, values)
    families = each.component_distribution
    densities = stats.t.pdf(y[..., None], 8, families.loc.detach(), families.scale.detach())
    expected = (each.mixture_distribution.probs * torch.tensor(densities)).sum(-1).log()
    torch.testing.assert_close(mixture(output, y), expected)
    torch.testing.assert_close(
        mixture.moments(output, values, Scaling.none()), (each.mean, each.variance)
    )


def test_a_wild_target_is_pointed_out():
    y = randn(100, seed=0)
    y[7] = 1e5
    with pytest.warns(UserWarning, match="row 7 .*outlier"):
        nn_models.fit("auto", randn(100, 1, seed=1), y, epochs=2, draws=2)


def test_labels_in_any_spelling():
    x = randn(100, 1, seed=0)
    fit = nn_models.fit("auto", x, (x > 0).double().numpy(), epochs=5)
    assert fit.classes == ["0", "1"]
    assert fit.score(x, (x > 0).numpy()) == fit.score(x, pl.Series((x[:, 0] > 0).long().numpy()))


@pytest.mark.quick(kind=nn_models.GRHMCRegressor)
@pytest.mark.parametrize("kind", [nn_models.GRHMCRegressor, nn_models.GRHMCClassifier])
def test_the_estimators_take_text_and_gaps(kind):
    x = pd.DataFrame({"a": randn(120, seed=0), "kind": ["u", "v", None] * 40})
    y = 0.2 * x["a"] + 2.0 * (x["kind"] == "v")
    x.loc[::9, "a"] = np.nan
    model = make_pipeline(kind("auto", chains=2, draws=20, random_state=0))
    with pytest.warns(UserWarning, match="Filled in"):
        scores = cross_val_score(model, x, y if kind is nn_models.GRHMCRegressor else y > 1, cv=2)
    assert scores.min() > 0.9
