"""A fitted network: predictions, convergence, figures and files."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns
from _grhmc_shared.prediction import Prediction, log_density_of, sample_from
from _grhmc_shared.saved import File

from .._data import inputs as _inputs
from .._data.inputs import Inputs
from .._data.loaders import unpack
from .._data.scaling import Scaling, read_y
from .._inspection.network import Arguments, Network
from .._inspection.size import Size
from .._model.likelihoods import Categorical, Likelihood, Own
from .._model.own import OwnDistribution
from . import plots as _plots

_MOST_PREDICTIVE_DRAWS = 2000
_MONITORED_ROWS = 20
_NUMBERS_AT_ONCE = 4_000_000
# Products, over all rows. A smaller front is left to the tracer, which also evaluates it once, but
# in float64 and again at each check.
_LARGE_FRONT = 2e8
_OUTPUTS = {"gaussian": "means", "student_t": "means", "heteroscedastic": "means and scales"}


class Fit:
    """`posterior` holds the weights as `net.<name>`, for inputs and outputs as they were scaled.

    `classes` names the classes, if y was text.
    """

    def __init__(
        self,
        posterior: grhmc.Posterior,
        network: Network,
        likelihood: Likelihood,
        frozen: dict[str, Tensor],
        features: Sequence[Tensor] | None = None,
    ) -> None:
        self.posterior = posterior
        self._network, self._likelihood, self._frozen = network, likelihood, frozen
        self._training_features = features
        data = posterior.attrs
        self._x_scaling, self._y_scaling = (
            Scaling(**data["x_scaling"]),
            Scaling(**data["y_scaling"]),
        )
        self._monitored: dict[str, Tensor] = {}
        self.classes: list[str] = data["classes"]

    def __repr__(self) -> str:
        table, data = self.summary(), self.posterior.attrs
        chains, draws = self.posterior.stats.log_density.shape
        kind = self._network.reading.kind
        if kind == "logits":
            others = {"poisson": "logarithms of rates", None: "your likelihood takes them"}
            kind = (_OUTPUTS | others).get(data["likelihood"], kind)
        x_words, y_words = (
            data.get(f"{v}_words", "as it is" if scaling.is_none else "standardised")
            for v, scaling in (("x", self._x_scaling), ("y", self._y_scaling))
        )
        return (
            f"Fit({chains} chains x {draws} draws; over predictions, noise and log density, the "
            f"worst R-hat is {table.r_hat.max():.2f} and the least ESS {table.ess_bulk.min():.0f})"
            f"\n{len(data['y']):,} rows; x {x_words}; y {y_words}; outputs read as {kind}"
            + " of the next token" * self._network.reading.next_token
            + "; the rows interact, so they are never split" * self._network.rows_interact
        )

    @property
    def sigma(self) -> Tensor:
        """The noise scale in the units of y: (chains, draws), and by output if several."""
        if "likelihood.log_sigma" not in self.posterior:
            raise AttributeError(
                "This likelihood has no single noise scale; see Prediction.noise_std."
            )
        return (
            self.posterior["likelihood.log_sigma"].double().exp() * self._y_scaling.scale
        ).squeeze(2)

    def monitored(self) -> dict[str, Tensor]:
        """What convergence is judged on. Weights are not: chains differ in their order."""
        self._monitored = self._monitored or self._find_monitored()
        return dict(self._monitored)

    def _find_monitored(self) -> dict[str, Tensor]:
        rows = slice(None, None, math.ceil(len(self.posterior.attrs["y"]) / _MONITORED_ROWS))
        outputs = self._outputs(self._training_rows(rows), thin=1)
        outputs = outputs.reshape(*outputs.shape[:3], -1)
        if isinstance(self._likelihood, Categorical):
            outputs = outputs[..., : outputs.shape[-1] // self._likelihood.width]
            likeliest = outputs.softmax(-1).mean((0, 1)).argmax(-1, keepdim=True)
            outputs = outputs.log_softmax(-1).take_along_dim(likeliest[None, None], -1)
        values = {"sigma": self.sigma} if "likelihood.log_sigma" in self.posterior else {}
        if "likelihood.log_extra_df" in self.posterior:
            values["df"] = 2 + self.posterior["likelihood.log_extra_df"].exp().squeeze(2)
        scaling = self._y_scaling
        first = outputs[..., 0] * scaling.scale.reshape(-1)[0] + scaling.center.reshape(-1)[0]
        return values | {"prediction": first}

    def summary(self) -> pd.DataFrame:
        """The noise scale, the log density, and the output for a spread of training rows."""
        values = self.monitored()
        predictions = {"prediction": values.pop("prediction")}
        return grhmc.summarize(
            values | {"log_density": self.posterior.stats.log_density} | predictions
        )

    def predict(self, x: Any) -> Prediction:
        """The predictive distribution at rows `x`, from up to 2,000 evenly spaced draws."""
        return self._predict(x, self._read_y)

    def _predict(self, x: Any, y_reader: Callable[[Any], Tensor] | None = None) -> Prediction:
        rows = self._x_scaling.apply(self._read_x(x))
        thin = math.ceil(self.posterior.stats.log_density.numel() / _MOST_PREDICTIVE_DRAWS)
        return Prediction(
            functools.partial(
                self._distribution_at, rows, self._network.front.evaluate(rows), thin
            ),
            _inputs.count(rows),
            self._rows_at_once,
            y_reader,
        )

    def score(self, x: Any, y: Any = None) -> dict[str, float]:
        """`predict(x).scores(y)`; x may be a `Dataset` or `DataLoader` of pairs."""
        x, y = unpack(x, y)
        return self.predict(x).scores(y)

    def plot(self, x: Any = None, y: Any = None) -> Any:
        """Predictions, calibration and traces, for the given rows or for the training rows."""
        if x is None:
            x, y = self.posterior.attrs["x"], self.posterior.attrs["y"]
        else:
            x, y = unpack(x, y)
            if y is None:
                raise ValueError("Give y together with x.")
            y = self._read_y(y)
        whole = self._network.rows_interact
        overview = _plots.Overview(self._predict, self.monitored(), self.posterior, whole)
        return overview.draw(self._read_x(x), y)

    def save(self, path: File) -> None:
        """The file holds the draws, the scaling and the training data, but no code."""
        data = self.posterior.attrs
        if data.get("keeps_frozen", True):
            data["frozen"] = {name: value.cpu().clone() for name, value in self._frozen.items()}
        else:
            data["frozen_digest"] = digest_of(self._frozen)
        self.posterior.save(path)

    def to_arviz(self) -> Any:
        """With the training rows' pointwise log likelihood and predictive draws, for ArviZ's
        `loo`, `compare` and `plot_ppc`."""
        y, leading = self.posterior.attrs["y"], self.posterior.stats.log_density.shape
        pointwise, replicated = [], []
        for first in range(0, len(y), self._rows_at_once):
            rows = slice(first, first + self._rows_at_once)
            each = self._distribution(self._training_rows(rows), 1)
            pointwise.append(log_density_of(each, y[rows].double().reshape(-1, *self._y_shape)))
            if not getattr(self._likelihood, "takes_y", False):
                replicated.append(sample_from(each, first).reshape(-1, *y[rows].shape))
        groups = {"log_likelihood": pointwise, "posterior_predictive": replicated}
        return self.posterior.to_arviz(
            posterior={**self.monitored(), **self.posterior},
            observed_data={"y": y},
            **{n: {"y": torch.cat(p, 1).unflatten(0, leading)} for n, p in groups.items() if p},  # type: ignore[arg-type]
        )

    @property
    def _rows_at_once(self) -> int:
        width = max(self._likelihood.width, 1)
        return max(1, _NUMBERS_AT_ONCE // (4 * _MOST_PREDICTIVE_DRAWS * width))

    @property
    def _y_shape(self) -> tuple[int, ...]:
        one_label = isinstance(self._likelihood, Categorical) and self._likelihood.width == 1
        return () if one_label else tuple(self.posterior.attrs["y"].shape[1:])

    def _training_rows(self, rows: slice) -> Arguments:
        known = self._training_features
        x, features, kept = self._network.arguments(self.posterior.attrs["x"], known or (), rows)
        x = self._x_scaling.apply(x)
        return x, self._network.front.evaluate(x) if known is None else features, kept

    def _read_y(self, y: Any) -> Tensor:
        return self._network.reading.aligned(read_y(y, self.classes))

    def _read_x(self, x: Any) -> Inputs:
        trained, x = self.posterior.attrs["x"], unpack(x)[0]
        if not isinstance(trained, Tensor):
            if not _inputs.are_several(x, None):
                parts = list(trained) if isinstance(trained, dict) else f"{len(trained)} parts"
                raise grhmc.TargetError(
                    f"Give x as the fit had it: a {type(trained).__name__} of {parts}."
                )
            return _inputs.read_several(x)
        columns = Columns.from_attrs(self.posterior.attrs)
        rows = columns.encode(x).to(trained.dtype)
        columns.note_missing(x)
        rows = rows[:, None] if rows.ndim == 1 and trained.shape[1:] == (1,) else rows
        if rows.ndim != trained.ndim or (
            trained.is_floating_point() and rows.shape[-1:] != trained.shape[-1:] and rows.ndim > 1
        ):
            raise grhmc.TargetError(
                f"x has shape {tuple(rows.shape)}, but the fit's rows "
                f"have {tuple(trained.shape[1:])}."
            )
        return rows

    def _outputs(self, arguments: Arguments, thin: int) -> Tensor:
        """For scaled rows."""
        outputs: Tensor = self.posterior.predict(self._network, *arguments, thin=thin)
        rows = len(range(_inputs.count(arguments[0]))[arguments[2]])
        return outputs.double().reshape(*outputs.shape[:2], rows, *outputs.shape[3:])

    def _distribution_at(self, x: Inputs, features: Sequence[Tensor], thin: int, at: slice) -> Any:
        return self._distribution(self._network.arguments(x, features, at), thin)

    def _distribution(self, arguments: Arguments, thin: int) -> Any:
        """Of y in its own units, with the batch shape (draws, rows, ...)."""
        outputs, likelihood = self._outputs(arguments, thin).flatten(0, 1), self._likelihood
        prefix = "likelihood."
        values = {
            name.removeprefix(prefix): value[:, ::thin].flatten(0, 1).double()
            for name, value in self.posterior.items()
            if name.startswith(prefix)
        }
        shape = (*outputs.shape[:2], *self._y_shape)
        if isinstance(likelihood, Own):
            fits = outputs.numel() == math.prod(shape)
            return OwnDistribution(
                likelihood, outputs.reshape(shape) if fits else outputs, values, shape
            )
        if isinstance(likelihood, Categorical):
            return likelihood.distribution(outputs.reshape(*shape, -1), values)
        each = likelihood.distribution(outputs.reshape(*shape[:2], -1), values)
        given = {n: v for n, v in vars(each).items() if n in each.arg_constraints}
        if likelihood.continuous:
            given["loc"] = each.loc * self._y_scaling.scale + self._y_scaling.center
            given["scale"] = each.scale * self._y_scaling.scale
        return type(each)(**{name: value.reshape(shape) for name, value in given.items()})


def separate_front(network: Network, size: Size, x: Inputs) -> dict[str, Tensor]:
    """Set a large frozen front apart. Returns all the network's state that is not sampled."""
    sampled = {id(parameter) for parameter in network.sampled().values()}
    state = network.net.state_dict(keep_vars=True).items()
    frozen = {name: value.detach() for name, value in state if id(value) not in sampled}
    if size.frozen * _inputs.count(x) > _LARGE_FRONT and not network.rows_interact:
        network.front.separate(network.net, network, x)
    return frozen


def digest_of(state: dict[str, Tensor]) -> Tensor:
    """Enough to tell other weights, and the same in any precision."""
    return torch.tensor([float(value.float().abs().sum()) for value in state.values()])
