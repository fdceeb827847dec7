"""What the three commands have in common: options, messages, and the files they write."""

import argparse
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import torch_grhmc as grhmc
from torch_grhmc.adapters import replacing

from ..encoding.columns import Columns
from ..encoding.levels import UNSEEN, fold, is_text, level_numbers, name_of
from ..encoding.missing import note, without_notes
from ..encoding.rows import TERMS, Rows, read_rows, read_terms
from ..prediction import Prediction
from ..saved import given
from ..tables.table import Table

_SAMPLER_OPTIONS = "seed draws warmup chains target_ess max_seconds checkpoint device".split()
_MOST_LONE = 10  # levels of one row. With more, rare levels are the column's nature
_ENDS = {
    "target_ess": "; converged",
    "draws": "; stopped at the limit of draws",
    "max_seconds": "; stopped at the limit of time",
}


class Job:
    """One run of a command. Under `torchrun`, only rank 0 prints and writes."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.leads = os.environ.get("RANK", "0") == "0"
        self.out = Path(args.out)
        self.written: list[str] = []
        self.terms: dict[str, Any] = {}  # the column of each
        self.options = given({name: getattr(args, name) for name in _SAMPLER_OPTIONS})
        if args.dtype:
            self.options["dtype"] = getattr(torch, args.dtype)
        if args.target and not (args.file or args.test):
            raise ValueError("--target names a column of FILE; give the file too.")
        # Find out now, and not after the run, whether the results can be written.
        existing = next(p for p in (self.out.resolve(), *self.out.resolve().parents) if p.exists())
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise OSError(
                error.errno, f"{error.strerror}; choose another --out", args.out
            ) from None

    def say(self, text: str = "") -> None:
        if self.leads:
            print(text, flush=True)

    def read(self, path: str, quietly: bool = False) -> Table:
        args = self.args
        table = Table(
            path, args.encoding, args.decimal, args.dates, args.sheet, args.missing == "allow"
        )
        for said in table.notes if self.leads and not quietly else []:
            print(f"note: {path}: {said}", file=sys.stderr)
        return table

    def read_training(self) -> tuple[pd.DataFrame, pd.Series]:
        table = self.read(self.args.file)
        target = table.find(self.args.target) if self.args.target else table.names[-1]
        unused = {target, *map(table.find, self.args.drop)}
        if not set(table.names) - unused:
            raise ValueError(f"{table.path} has no column besides the target '{target}'.")
        given = {term: getattr(self.args, term) for term in TERMS}
        self.terms = {term: table.find(name) for term, name in given.items() if name}
        if target in self.terms.values():
            raise ValueError(f"'{target}' cannot be the target too. Name that with --target.")
        unused -= set(self.terms.values())
        x, y = table.frame(n for n in table.names if n not in unused), table.column(target)
        if y.nunique() == 1:
            raise ValueError(
                f"The target '{target}' is constant ('{y.dropna().iloc[0]}' in every row)."
            )
        count = x.shape[1] - len(set(self.terms.values()))
        self.say(f"{table.path.name}: {len(x)} rows, {count} predictors of '{target}'")
        for name, column in x.items():
            _warn_of_lone_level(str(name), column.dropna())
        return x, y

    def usable(self, x: pd.DataFrame, y: pd.Series, complete: bool = False) -> Rows:
        """The rows that a fit will use. It tells of those left out itself."""
        with without_notes():
            return read_rows(x, y, self.terms, complete).weighty()

    def read_new_rows(
        self, path: str, columns: Columns, target: str | None
    ) -> tuple[pd.DataFrame, pd.Series | None]:
        """A `target` that shares its name with a predictor is not looked for."""
        table = self.read(path)
        used = columns.without_ignored().levels
        x = pd.DataFrame({n: table.column(n, used[n], may_be_empty=True) for n in used})
        columns.encode(x.dropna() if len(x.dropna()) else x)  # a fault shows before the run
        for term, name in self.terms.items():
            if term == "offset" or table.has_values(name):
                x[name] = table.column(name)
        taken = map(fold, [*columns.levels, *self.terms.values()])
        has_y = target is not None and fold(target) not in taken and table.has_values(target)
        y = table.column(str(target)) if has_y else None
        self._terms_of(x, None if y is None else y.notna())
        return x, y

    def _terms_of(self, x: pd.DataFrame, scored: Any) -> dict[str, Any]:
        """Checks the offset of each row, and returns the other terms of the `scored` ones."""
        if "offset" in self.terms:
            read_terms({"offset": x[self.terms["offset"]]}, x.index)
        if scored is None or not scored.any():
            return {}
        x = x[scored]
        given = {term: x[name] for term, name in self.terms.items() if name in x}
        given.pop("offset", None)
        return read_terms(given, x.index)

    def read_for(self, record: Any) -> tuple[pd.DataFrame, pd.Series | None]:
        """The rows that a saved fit with that record is to predict."""
        if not (self.args.file or self.args.test):
            raise ValueError("--load predicts the rows of FILE; give the file too.")
        path, self.terms = self.args.test or self.args.file, dict(record.term_columns)
        for term in TERMS:
            name = getattr(self.args, term)
            if name and self.terms.setdefault(term, name) != name:
                raise ValueError(
                    f"The fit takes its {term} from '{self.terms[term]}'. Leave out --{term}."
                )
        if "offset" in record.terms and "offset" not in self.terms:
            raise ValueError("The fit had an offset. Name the column that holds it with --offset.")
        if record.y[0].numel() > 1:
            raise ValueError(
                f"The fit predicts {record.y[0].numel()} values for each row, and the command "
                "writes only one. Load it in Python, and call predict."
            )
        columns = record.columns
        if not columns.levels or columns.array_columns:
            columns = self._columns_by_place(path, record)
        return self.read_new_rows(path, columns, self.args.target or record.target)

    def _columns_by_place(self, path: str, record: Any) -> Columns:
        """For a fit to an array, whose columns have no names."""
        x, table = record.x, self.read(path, quietly=True)
        if not (isinstance(x, torch.Tensor) and x.ndim == 2):
            raise ValueError("The fit's rows are no table's. Load it in Python, and call predict.")
        count = len(record.columns.array_columns) or x.shape[1]
        others = [self.args.target, *self.args.drop, *self.terms.values()]
        unused = {table.find(name) for name in others if name}
        names = [name for name in table.names if name not in unused]
        if len(names) != count:
            raise ValueError(
                f"The fit was made from an array of {count} columns, so those of {path} are taken "
                f"in their order, but it has {len(names)}. Name the others with --target or --drop."
            )
        return Columns({name: [] for name in names}, dict.fromkeys(names, 0.0))

    def with_terms(self, method: Callable[..., Any], *names: str) -> Callable[..., Any]:
        """A fit's method, which is told the columns of those terms, since it may not know them.
        The other terms' columns are kept from it."""

        def call(x: pd.DataFrame, *rest: Any) -> Any:
            wanted = {term: x[n] for term, n in self.terms.items() if term in names and n in x}
            return method(
                x.drop(columns=list(self.terms.values()), errors="ignore"), *rest, **wanted
            )

        return call

    def _create(self, name: str) -> Path:
        self.out.mkdir(parents=True, exist_ok=True)
        self.written.append(name)
        return self.out / name

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        if self.leads:
            safe = table.reset_index().rename(columns=_inert).map(_inert)
            text = safe.to_csv(index=False, float_format="%.10g", lineterminator="\n")
            with replacing(self._create(name)) as file:
                file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))

    def write_figure(self, name: str, draw: Callable[[], Any]) -> None:
        if self.leads:
            with replacing(self._create(name)) as file, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                draw().savefig(file, format="png", dpi=130)

    def save(self, posterior: grhmc.Posterior, summary: pd.DataFrame) -> None:
        if self.leads:
            posterior.save(self._create("fit.pt"))
        self.write_table("summary.csv", summary.rename_axis("name"))

    def report(self, posterior: grhmc.Posterior, summary: pd.DataFrame, rows: int = 30) -> None:
        """Save the fit and its summary, and print the summary's first `rows`."""
        self.save(posterior, summary)
        stats = posterior.stats
        chains, draws = stats.log_density.shape
        phases = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in stats.seconds.items())
        self.say(f"{chains} chains x {draws} draws ({phases}){_ENDS.get(stats.stopped, '')}\n")
        shown = summary.drop(columns=["50%", "mcse_mean", "ess_tail"]).head(rows)
        formats: Any = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
        self.say(shown.to_string(float_format="{:.4g}".format, formatters=formats))
        more = len(summary) - rows
        self.say(f"... and {more} more in summary.csv\n" if more > 0 else "")

    def report_predictions(
        self,
        predict: Callable[[pd.DataFrame], Prediction],
        x: pd.DataFrame,
        y: pd.Series | None,
        what: str,
        classes: Sequence[Any] = (),
        usable: Any = True,
    ) -> None:
        """The file has a line for every row. Those that are not `usable` have no prediction."""
        y = as_names(y) if y is not None and classes else y
        usable = pd.Series(usable, x.index)
        if "offset" in self.terms:  # a row that was left out of the fit need have none
            usable &= x[self.terms["offset"]].notna()
        if not usable.any():
            raise ValueError(f"Each of the {what} has a missing predictor. Fill some in.")
        predict = self.with_terms(predict, "offset")
        prediction, rows = predict(x[usable]), x.index[usable]
        columns: dict[str, Any] = {}
        if prediction.is_classes:
            chances = prediction.mean.reshape(len(rows), -1)
            chances = torch.cat([1 - chances, chances], 1) if chances.shape[1] == 1 else chances
            classes = classes or range(chances.shape[1])
            columns["predicted"] = [classes[n] for n in chances.argmax(1).tolist()]
            columns |= {f"P({name})": chances[:, n].numpy() for n, name in enumerate(classes)}
        else:
            low, high = prediction.interval(0.9)
            parts = {"mean": prediction.mean, "std": prediction.std, "low_90": low, "high_90": high}
            parts |= {"model_std": prediction.model_std, "noise_std": prediction.noise_std}
            columns |= {name: values.flatten().numpy() for name, values in parts.items()}
        table = pd.DataFrame(columns, rows).reindex(x.index).rename_axis("row")
        if y is not None:
            table.insert(0, "observed", y)
        self.write_table("predictions.csv", table)
        if y is not None and prediction.is_classes:
            y = known_classes(y, classes)
        if y is None or not (scored := usable & y.notna()).any():
            return
        with without_notes():
            prediction = prediction if scored.equals(usable) else predict(x[scored])
        names = {"rmse": "RMSE", "crps": "CRPS", "coverage": "90% coverage"}
        scores = prediction.scores(y[scored], **self._terms_of(x[usable], scored[usable])).items()
        listed = ", ".join(f"{names.get(n, n.replace('_', ' '))} {v:.4g}" for n, v in scores)
        self.say(f"On {scored.sum()} {what}: {listed}")


def as_names(y: pd.Series) -> pd.Series:
    return y if is_text(y) else y.map(name_of, na_action="ignore")


def known_classes(y: pd.Series, classes: Sequence[Any]) -> pd.Series:
    """The others cannot be scored, and are blanked."""
    new = level_numbers(y, list(map(str, classes))) == UNSEEN
    note(f"Did not score {{}} whose '{y.name}' is a class that training never saw", y.index[new])
    return y.mask(new)


def _warn_of_lone_level(name: str, column: pd.Series) -> None:
    """Among texts that recur, one that does not is often a typing error, or a row of totals."""
    lone = column[~column.map(fold).duplicated(keep=False)] if is_text(column) else column[:0]
    if 0 < len(lone) <= min(len(column) / 10, _MOST_LONE):
        warnings.warn(
            f"Row {lone.index[0]}, column '{name}': '{lone.iloc[0]}' occurs only once, and is "
            "taken as a level of its own. Correct it if it is a typing error.",
            stacklevel=2,
        )


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a text such as `=A1` as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def run(args: argparse.Namespace, work: Callable[[Job], None]) -> int:
    """Errors and warnings are one line each. Returns the exit status."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a column name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            job = Job(args)
            work(job)
        except KeyboardInterrupt:
            print("error: interrupted before any draw was taken", file=sys.stderr)
            return 130
        except (ValueError, OSError, MemoryError) as error:
            named = isinstance(error, OSError) and error.filename
            message = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
            print(f"error: {' '.join(message.split()) or 'out of memory'}", file=sys.stderr)
            return 1
    job.say(f"Wrote {', '.join(job.written)} in {job.out}")
    return 0
