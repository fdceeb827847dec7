"""The same rows give the same numbers, however they are held."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import nn_models
import regression
import torch_grhmc as grhmc
from _grhmc_shared.encoding.columns import Columns
from _grhmc_shared.encoding.labels import Labels
from nn_models.__main__ import main
from nn_models._data.reading import read_data
from regression._fit import _read
from timeseries._series import read_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"seed": 0, "epochs": 3, "draws": 4}
UNDER_A_MASK = -999.0
# Each holds an array whose gaps are NaN, and marks them in its own way.
COLUMNS = {
    "array": lambda v: v,
    "masked": lambda v: np.ma.masked_values(np.nan_to_num(v, nan=UNDER_A_MASK), UNDER_A_MASK),
    "tensor": torch.tensor,
    "list": lambda v: v.tolist(),
    "pandas": pd.Series,
    "nullable": lambda v: pd.Series(v).astype("Float64"),
    "polars": lambda v: pl.Series(v, nan_to_null=True),
    "arrow": lambda v: pa.array(v, from_pandas=True),
}
TABLES = {
    **{name: COLUMNS[name] for name in ("array", "masked", "tensor", "list")},
    "pandas": lambda v: pd.DataFrame(v).add_prefix("x"),
    "objects": lambda v: pd.DataFrame(v).astype(object).mask(np.isnan(v), None).add_prefix("x"),
    "polars": lambda v: pl.DataFrame(v, orient="row", nan_to_null=True),
    "arrow": lambda v: pa.table(pd.DataFrame(v).add_prefix("x")),
}


def durations(days, unit, holder):
    values = pd.Series(pd.to_timedelta(days, "D")).dt.as_unit(unit)
    return holder(values)


@given(
    seed=st.integers(0, 1000),
    table=st.sampled_from(list(TABLES)),
    column=st.sampled_from(list(COLUMNS))
    | st.tuples(
        st.sampled_from(["ms", "us", "ns"]),
        st.sampled_from([pd.Series, pd.Series.to_numpy, pl.from_pandas, pa.array]),
    ),
)
@settings(max_examples=120)
def test_any_container_unit_order_and_mark_of_a_gap(seed, table, column):
    random = np.random.default_rng(seed)
    x, y = np.c_[random.normal(size=(12, 2)), np.ones(12)], random.permutation(12) / 4
    x[random.integers(12), 0] = y[random.integers(12)] = np.nan
    order = random.permutation(12)
    x, y = x[order], y[order]
    held = TABLES[table](x), COLUMNS[column](y) if column in COLUMNS else durations(y, *column)

    known = ~np.isnan(y)
    (rows,) = read_data(*held, Labels.of, spreads=False).batches
    np.testing.assert_allclose(rows.x.value[:, :2], x[known, :2], rtol=1e-7)
    np.testing.assert_allclose(rows.y, y[known], rtol=1e-7)
    record, complete = _read(*held, None, {}), known & ~np.isnan(x[:, 0])
    np.testing.assert_allclose(record.x, x[complete, :2], rtol=1e-7)
    np.testing.assert_allclose(record.y, y[complete], rtol=1e-7)


HOURS = pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2024-01-08", periods=12)
DATES = {
    "a zone": HOURS,
    "offsets as text": HOURS.map(pd.Timestamp.isoformat),
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period(),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month names": DAYS.strftime("%b %d, %Y"),
}


@pytest.mark.parametrize("form", DATES)
@pytest.mark.parametrize("place", ["index", "column", "argument"])
def test_dates_in_any_form_put_a_series_in_order(form, place):
    returns, order = np.arange(12.0) - 5, np.random.default_rng(0).permutation(12)
    returns[3] = np.nan
    dates, shuffled = DATES[form][order], returns[order]
    data = {
        "index": pd.Series(shuffled, dates),
        "column": pd.DataFrame({"when": dates, "r": shuffled}),
        "argument": COLUMNS["masked"](shuffled),
    }[place]
    found = read_series(data, False, dates if place == "argument" else None)
    np.testing.assert_array_equal(found.returns, returns)


@pytest.mark.parametrize(("levels", "code"), [(["NA", "EU"], 1), (["north", "south"], np.nan)])
def test_what_a_cell_means_does_not_depend_on_the_other_rows(levels, code):
    columns = Columns.of(pd.DataFrame({"r": levels, "a": [1, 2.5]}), fill=True, spreads=False)
    for other, number in (("EU", "NA"), ("eu", "1.5"), ("north", "n/a")):
        codes = columns.codes(pd.DataFrame({"r": ["NA", other], "a": ["NA", number]}))
        np.testing.assert_array_equal(codes[0], [code, np.nan])


def test_free_text_is_left_out_however_empty():
    notes = [f"note {row}" if row % 3 == 0 else None for row in range(90)]
    columns = Columns.of(pd.DataFrame({"a": range(90), "n": notes}), fill=True, spreads=False)
    assert "n" in columns.ignored
    assert "note 3" not in repr(columns)


def test_rows_in_another_order_are_pointed_out():
    x = pd.DataFrame({"a": np.arange(20.0)})
    with pytest.warns(UserWarning, match="same index in another order"):
        fit = nn_models.fit(nn.Linear(1, 1), x[::-1], x.a, **SHORT)
    with pytest.warns(UserWarning, match="same index in another order"):
        fit.score(x[::-1], x.a)


def test_a_loaders_classes_come_from_all_its_rows():
    y = torch.arange(9000) % 2
    y[150] = 2  # in a batch that the first sample passes over
    loader = DataLoader(TensorDataset(torch.randn(9000, 1), y), batch_size=100)
    assert nn_models.fit("auto", loader, epochs=0.2, draws=2).classes == ["0", "1", "2"]


def test_numpys_booleans_are_booleans():
    x = np.random.default_rng(0).normal(5, 2, (30, 1))
    flags = {"standardize": np.False_, "minibatch": np.True_, "compile": np.False_}
    fit = nn_models.fit("auto", x, x[:, 0], **flags, **SHORT)
    assert fit.posterior.attrs["x_words"] == "as it is"


def test_a_regression_on_an_array_has_an_uncertain_intercept_and_no_constant_column():
    random = np.random.default_rng(0)
    x = np.c_[np.ones(100), random.normal(size=(100, 2))]
    x[:, 1:] -= x[:, 1:].mean(0)
    y = 5 + 2 * x[:, 1] + random.normal(size=100)
    fit = regression.fit(x, y, seed=0, draws=300, warmup=100, chains=2)
    assert fit.names == ["x1", "x2"]
    expected = float(fit.sigma.square().mean().sqrt()) / 10
    error = 4.5 / (2 * 600) ** 0.5  # of an sd from 600 independent draws
    assert fit.summary().loc["intercept", "sd"] == pytest.approx(expected, rel=error)
    assert float(fit.predict([[1.0, 0, 0]]).model_std) == pytest.approx(expected, rel=error)


def test_both_ways_in_take_both_names_of_the_learned_prior():
    x = torch.linspace(-1, 1, 40)[:, None]
    fit = nn_models.fit(nn.Linear(1, 1), x, x[:, 0], prior_scale="learned", **SHORT)
    assert "prior.log_scale" in fit.posterior
    sampler = grhmc.MiniBatchGRHMC(nn.Linear(1, 1), 40, 10, 100, prior="learned")
    assert sampler.param_groups[0]["prior_scale"] == "learned"
    with pytest.raises(ValueError, match="disagree"):
        grhmc.MiniBatchGRHMC(nn.Linear(1, 1), 40, 10, 100, prior="learned", prior_scale=2.0)


@pytest.mark.parametrize(
    ("option", "message"),
    [({"metric": "diagonal"}, "option of the exact sampler"), ({"batch_size": 7}, "minibatch=7")],
)
def test_an_option_that_means_something_else_here_is_named(option, message):
    x = torch.randn(20_000, 20)
    net = nn.Sequential(nn.Linear(20, 200), nn.ReLU(), nn.Linear(200, 1))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=message):
        nn_models.fit(net, x, x[:, 0], prior="fan_in", max_seconds=1, **option)


class TestLoad:
    ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "y", "t"])

    @pytest.fixture
    def load(self, tmp_path, capsys):
        def run(fit, *flags, **saving):
            fit.save(tmp_path / "fit.pt", **saving)
            self.ROWS.to_csv(tmp_path / "new.csv", index=False)
            paths = tmp_path / "new.csv", "--load", tmp_path / "fit.pt", "--out", tmp_path
            if main([*map(str, paths), *flags]):
                return capsys.readouterr().err
            return pd.read_csv(tmp_path / "predictions.csv")

        return run

    def test_a_predictor_named_y_is_no_target(self, load):
        fit = nn_models.fit("auto", self.ROWS[["a", "y"]], self.ROWS.t.to_numpy(), **SHORT)
        assert "observed" not in load(fit, data=False)
        np.testing.assert_allclose(load(fit, "--target", "t").observed, self.ROWS.t)

    def test_a_fit_to_an_array_takes_columns_in_order_and_an_offset_by_name(self, load):
        x, offset = self.ROWS[["a"]].to_numpy(), self.ROWS.t.to_numpy()
        fit = nn_models.fit("auto", x, x[:, 0] + offset, offset=offset, **SHORT)
        assert "--offset" in load(fit)
        assert "array of 1 columns" in load(fit, "--offset", "t")
        table = load(fit, "--offset", "t", "--drop", "y")
        np.testing.assert_allclose(table["mean"], fit.predict(x, offset).mean, rtol=1e-6)

    def test_what_it_cannot_serve_is_said(self, load):
        x = self.ROWS[["a"]]
        assert "2 values for each row" in load(nn_models.fit("auto", x, x.assign(b=-x.a), **SHORT))
        assert "in Python" in load(nn_models.fit(nn.Linear(1, 1), x, x.a, **SHORT))
