"""The three commands."""

import functools

import pandas as pd
import pytest
from processes import forked, python, succeeds, two_ranks
from support import randn

import regression
import timeseries
import torch_grhmc as grhmc
from _grhmc_shared.commands.installed import main as installed
from nn_models.__main__ import main as networks
from regression.__main__ import main as regress
from timeseries.__main__ import main as volatility

pytestmark = pytest.mark.usefixtures("scratch")
QUICK = ["--draws", "40", "--warmup", "40", "--chains", "2"]


@pytest.mark.slow  # a shorter one runs from the wheel
def test_the_main_job(tmp_path):
    output = succeeds(forked("-m", "nn_models", "--out", "out", cwd=tmp_path))
    sigma = pd.read_csv("out/summary.csv", index_col=0).loc["sigma"]
    assert abs(sigma["mean"] - 0.1) < 4 * sigma["sd"]
    assert sigma["ess_bulk"] >= 400
    assert sigma["r_hat"] <= 1.02
    words = next(line for line in output.splitlines() if line.startswith("Predictions")).split()
    assert float(words[3].strip(",")) >= 400
    assert float(words[-1]) <= 1.02
    assert len(pd.read_csv("out/predictions.csv")) == 100
    assert (tmp_path / "out/traces.png").read_bytes().startswith(b"\x89PNG")


def test_classifying_and_predicting_from_a_saved_fit(capsys):
    table = pd.DataFrame(randn(90, 2, seed=0).numpy(), columns=["a", "b"])
    table["label"] = table["a"].map(lambda a: "=low" if a < 0 else "$high$")
    table[:60].to_csv("train.csv", index=False)
    table[60:][["b", "a"]].to_csv("new.csv", index=False, sep=";", decimal=",")
    assert networks(["train.csv", "--hidden", "4", "--out", "fit", *QUICK]) == 0
    assert "accuracy" in capsys.readouterr().out
    assert networks(["new.csv", "--load", "fit/fit.pt", "--out", "new"]) == 0
    predicted = pd.read_csv("new/predictions.csv")["predicted"]
    assert set(predicted) == {"'=low", "$high$"}
    assert (predicted.str.lstrip("'") == table["label"][60:].to_numpy()).mean() > 0.85


def test_regression_keeps_names_as_text_and_resumes(tmp_path, monkeypatch):
    of_two_priors = functools.partial(regression.shrinkage_path, priors=[0.1, 0.9])
    monkeypatch.setattr("regression._command.shrinkage_path", of_two_priors)
    x, y = regression.simulate(columns=3)
    x.set_axis(["$x_1^$", "=A1", "_x"], axis=1).assign(Y=y).to_csv("data.csv")
    arguments = [
        "data.csv",
        "--target",
        " y",
        "--test",
        "data.csv",
        "--checkpoint",
        "run.pt",
        *QUICK,
    ]
    assert regress([*arguments, "--out", "a", "--path"]) == regress([*arguments, "--out", "b"]) == 0
    assert list(pd.read_csv("a/summary.csv")["name"][:3]) == ["$x_1^$", "'=A1", "_x"]
    assert (tmp_path / "a/predictions.csv").read_text() == (
        tmp_path / "b/predictions.csv"
    ).read_text()
    assert (tmp_path / "a/path.png").exists()


@pytest.mark.brief
def test_a_series_with_the_newest_row_first(tmp_path):
    series = timeseries.simulate(40)[["return"]].set_axis(pd.date_range("2024-01-05", periods=40))
    series.rename_axis("date").to_csv("a.csv")
    series[::-1].to_csv("b.csv", date_format="%d/%m/%Y")
    flags = ["--draws", "8", "--warmup", "0", "--chains", "2"]
    for name in "ab":
        assert volatility([f"{name}.csv", "--out", name, *flags]) == 0
    assert (tmp_path / "a/regimes.csv").read_text() == (tmp_path / "b/regimes.csv").read_text()


@pytest.mark.parametrize("main", [networks, regress, volatility])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        (["data.csv", "--target", "z"], "Its columns are 'x', 'y'"),
        (["data.csv", "--device", "cuda:99"], "No CUDA device"),
        (["data.csv", "--draws", "0"], "draws must be"),
        (["data.csv", "--out", "data.csv/results"], "choose another --out"),
    ],
)
def test_an_error_is_one_line(main, arguments, message, tmp_path, capsys):
    pd.DataFrame(randn(20, 2, seed=0).numpy(), columns=["x", "y"]).to_csv("data.csv", index=False)
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_a_mistyped_level_is_pointed_out(capsys):
    x, y = regression.simulate(rows=20, columns=1)
    x.assign(kind=["a", "b"] * 9 + ["a", "b."], y=y).to_csv("data.csv", index=False)
    assert regress(["data.csv", *QUICK]) == 0
    assert "Row 21, column 'kind': 'b.' occurs only once" in capsys.readouterr().err


def test_a_command_under_torchrun(tmp_path):
    command = "import runpy; runpy.run_module('regression', run_name='__main__')"
    output = succeeds(two_ranks(command, "--draws", "100", "--out", "out", cwd=tmp_path))
    assert output.count("8 chains x 100 draws") == 1
    assert regression.load("out/fit.pt").sigma.shape == (8, 100)


@pytest.mark.quick(main=regress)
@pytest.mark.parametrize(("main", "predicted"), [(networks, 30), (regress, 29)])
def test_missing_values(main, predicted, tmp_path, capsys):
    table = pd.DataFrame(randn(30, 3, seed=0).numpy(), columns=["a", "b", "y"])
    table.iloc[4, 0] = table.iloc[7, 2] = None
    table.to_csv("data.csv", index=False, na_rep="NA")
    assert main(["data.csv", "--out", "out", *QUICK]) == 0
    notes = capsys.readouterr().err
    assert "1 row with no target (9)" in notes
    assert "(6)" in notes
    lines = pd.read_csv("out/predictions.csv")
    assert (len(lines), lines["mean"].count()) == (30, predicted)
    assert main(["data.csv", "--missing", "refuse"]) == 1
    assert "row 6, column 'a'" in capsys.readouterr().err


@pytest.mark.parametrize("package", ["nn_models", "regression", "timeseries"])
def test_help_does_not_wait_for_torch(package):
    done = python("-X", "importtime", "-m", package, "--help")
    assert "--missing" in succeeds(done)
    assert not {"torch", "pandas"} & set(done.stderr.split())


@pytest.mark.quick(command="fit")
@pytest.mark.parametrize(
    ("command", "flags"),
    [("fit", ["--hidden", "auto", "--epochs", "5"]), ("regression", QUICK)],
)
def test_terms_are_columns_and_no_inputs(command, flags, capsys):
    table = pd.DataFrame(randn(40, 2, seed=0).numpy(), columns=["a", "base"])
    table = table.assign(
        n=[0, 1, 2, 1] * 10, lost=[False] * 38 + [True] * 2, base=1000 * table.base
    )
    table.assign(y=table.a + table.base + randn(40, seed=1).numpy()).to_csv("t.csv", index=False)
    table[["base", "a"]].to_csv("new.csv", index=False)
    terms = ["--weights", "N", "--offset", "base", "--censored", "lost"]
    assert installed([command, "t.csv", *terms, *flags, "--out", "fit"]) == 0
    assert "40 rows, 1 predictors" in capsys.readouterr().out
    assert installed([command, "new.csv", "--load", "fit/fit.pt", "--out", "new"]) == 0
    assert (pd.read_csv("new/predictions.csv")["mean"] - table.base).abs().max() < 10
    assert installed([command, "t.csv", "--weights", "a", *flags]) == 1
    assert f"in row {2 + table.a.lt(0).idxmax()}, but a weight" in capsys.readouterr().err


@pytest.mark.slow  # the quick tests run a path, and a logistic regression
def test_a_logistic_regression_with_its_path(capsys):
    x, y = regression.simulate(40, columns=2)
    x.assign(y=y.gt(1).map({True: "yes", False: "no"})).to_csv("t.csv", index=False)
    assert regress(["t.csv"]) == 1
    assert "--likelihood bernoulli" in capsys.readouterr().err
    assert regress(["t.csv", "--likelihood", "bernoulli", "--path", "--out", ".", *QUICK]) == 0
    assert (pd.read_csv("predictions.csv")["P(yes)"].gt(0.5) == y.gt(1)).mean() > 0.75
    assert len(pd.read_csv("path.csv")) == 22


@pytest.mark.parametrize("words", [[], ["fit"], ["regression"], ["volatility"]])
def test_the_installed_command_has_a_version_and_help(words, capsys):
    for flag, said in (
        ("--version", grhmc.__version__),
        ("--help", " ".join(["usage: grhmc", *words])),
    ):
        with pytest.raises(SystemExit, match="0"):
            installed([*words, flag])
        assert said in capsys.readouterr().out
