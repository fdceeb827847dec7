"""A fitted network: predictions, convergence, figures and files."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns
from _grhmc_shared.prediction import Prediction, log_density_of, sample_from
from _grhmc_shared.saved import File, load_posterior

from . import _inputs, _plots
from ._data import Scaling, read_y
from ._inputs import Inputs
from ._likelihoods import Categorical, Likelihood, Own, make_likelihood
from ._loaders import unpack
from ._network import Network, Reading, copied
from ._own import OwnDistribution
from ._probe import Size, measure

_MOST_PREDICTIVE_DRAWS = 2000
_MONITORED_ROWS = 20
_NUMBERS_AT_ONCE = 4_000_000
# Products, over all rows. A smaller front is left to the tracer, which also evaluates it once, but
# in float64 and again at each check.
_LARGE_FRONT = 2e8
_REBUILT = {layer.__name__: layer for layer in (nn.Linear, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)}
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
        outputs = self._outputs(*self._training_rows(rows), thin=1)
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
        rows = self._x_scaling.apply(self._read_x(x))
        thin = math.ceil(self.posterior.stats.log_density.numel() / _MOST_PREDICTIVE_DRAWS)
        return Prediction(
            functools.partial(
                self._distribution_at, rows, self._network.front.evaluate(rows), thin
            ),
            _inputs.count(rows),
            self._rows_at_once,
            functools.partial(read_y, classes=self.classes),
        )

    def score(self, x: Any, y: Any = None) -> dict[str, float]:
        """`predict(x).scores(y)`; x may be a `Dataset` or `DataLoader` of pairs."""
        x, y = unpack(x, y)
        return self.predict(x).scores(y)

    def plot(self, x: Any = None, y: Any = None) -> Any:
        """Predictions, calibration and traces, for the given rows or for the training rows."""
        x, y = (self.posterior.attrs["x"], self.posterior.attrs["y"]) if x is None else unpack(x, y)
        if y is None:
            raise ValueError("Give y together with x.")
        overview = _plots.Overview(self.predict, self.monitored(), self.posterior)
        return overview.draw(self._read_x(x), read_y(y, self.classes))

    def save(self, path: File) -> None:
        """The file holds the draws, the scaling and the training data, but no code."""
        data = self.posterior.attrs
        if data.get("keeps_frozen", True):
            data["frozen"] = {name: value.cpu().clone() for name, value in self._frozen.items()}
        else:
            data["frozen_digest"] = _digest(self._frozen)
        self.posterior.save(path)

    def to_arviz(self) -> Any:
        """With the training rows' pointwise log likelihood and predictive draws, for ArviZ's
        `loo`, `compare` and `plot_ppc`."""
        y, leading = self.posterior.attrs["y"], self.posterior.stats.log_density.shape
        pointwise, replicated = [], []
        for first in range(0, len(y), self._rows_at_once):
            rows = slice(first, first + self._rows_at_once)
            each = self._distribution(*self._training_rows(rows), 1)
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

    def _training_rows(self, rows: slice) -> tuple[Inputs, Sequence[Tensor]]:
        x = self._x_scaling.apply(_inputs.take(self.posterior.attrs["x"], rows))
        if self._training_features is None:
            return x, self._network.front.evaluate(x)
        return x, [feature[rows] for feature in self._training_features]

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

    def _outputs(self, x: Inputs, features: Sequence[Tensor], thin: int) -> Tensor:
        """For scaled rows."""
        outputs: Tensor = self.posterior.predict(self._network, x, features, thin=thin)
        return outputs.double().reshape(*outputs.shape[:2], _inputs.count(x), *outputs.shape[3:])

    def _distribution_at(self, x: Inputs, features: Sequence[Tensor], thin: int, at: slice) -> Any:
        return self._distribution(_inputs.take(x, at), [feature[at] for feature in features], thin)

    def _distribution(self, x: Inputs, features: Sequence[Tensor], thin: int) -> Any:
        """Of y in its own units, with the batch shape (draws, rows, ...)."""
        outputs, likelihood = self._outputs(x, features, thin).flatten(0, 1), self._likelihood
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
        arguments = {n: v for n, v in vars(each).items() if n in each.arg_constraints}
        if likelihood.continuous:
            arguments["loc"] = each.loc * self._y_scaling.scale + self._y_scaling.center
            arguments["scale"] = each.scale * self._y_scaling.scale
        return type(each)(**{name: value.reshape(shape) for name, value in arguments.items()})


def separate_front(network: Network, size: Size, x: Inputs) -> dict[str, Tensor]:
    """Set a large frozen front apart. Returns all the network's state that is not sampled."""
    sampled = {id(parameter) for parameter in network.sampled().values()}
    state = network.net.state_dict(keep_vars=True).items()
    frozen = {name: value.detach() for name, value in state if id(value) not in sampled}
    if size.frozen * _inputs.count(x) > _LARGE_FRONT:
        network.front.separate(network.net, network, x)
    return frozen


def _digest(state: dict[str, Tensor]) -> Tensor:
    """Enough to tell other weights, and the same in any precision."""
    return torch.tensor([float(value.float().abs().sum()) for value in state.values()])


def describe_layers(net: nn.Module) -> list[list[Any]] | None:
    """A plain multilayer perceptron as data, so that `load` can rebuild it; None for others."""
    if type(net) is not nn.Sequential or any(type(layer) not in _REBUILT.values() for layer in net):
        return None
    if list(dict(net.named_children())) != [str(number) for number in range(len(net))]:
        return None
    return [
        ["Linear", layer.in_features, layer.out_features, layer.bias is not None]
        if isinstance(layer, nn.Linear)
        else [type(layer).__name__]
        for layer in net
    ]


def load(
    path: File, net: nn.Module | None = None, likelihood: Any = None, output: Any = None
) -> Fit:
    """Read what `Fit.save` wrote.

    Give `net`, built as it was for the fit, unless it is a plain `nn.Sequential` perceptron; and
    `likelihood` and `output` if they were your own.
    """
    posterior = load_posterior(path, "nn_models")
    data = posterior.attrs
    if net is None and (data["layers"] is None or "frozen_digest" in data):
        raise ValueError(f"{path} holds no code. Build the network and call load(path, net).")
    if likelihood is None and data["likelihood"] is None:
        raise ValueError(
            f"{path} holds no code. Pass your likelihood to load(path, likelihood=...)."
        )
    if output is None and data.get("chooses_output"):
        raise ValueError(f"{path} holds no code. Pass your function to load(path, output=...).")
    with torch.random.fork_rng(devices=[]):
        built = nn.Sequential(*(_REBUILT[n](*a) for n, *a in data["layers"] or ()))
    network = Network(_restored(built if net is None else copied(net), posterior, path), output)
    x = Scaling(**data["x_scaling"]).apply(data["x"])
    frozen = separate_front(network, measure(network, x), x)
    digest = data.get("frozen_digest")
    if digest is not None and not (
        len(frozen) == len(digest) and torch.allclose(_digest(frozen), digest, 1e-4)
    ):
        raise ValueError(
            f"The network's frozen weights are not those of the fit, and {path} does not hold "
            "them. Load them into the network first."
        )
    network.reading = Reading(**data.get("reading", {}))
    model = make_likelihood(data["likelihood"] or likelihood, data["y"][0].numel())
    return Fit(posterior, network, model, frozen)


def _restored(net: nn.Module, posterior: grhmc.Posterior, path: File) -> nn.Module:
    saved = {n.removeprefix("net."): v[0, 0] for n, v in posterior.items() if n.startswith("net.")}
    frozen = posterior.attrs.get("frozen")
    if frozen and any(value.dtype == torch.float64 for value in frozen.values()):
        net.double()
    try:
        found = net.eval().load_state_dict((frozen or {}) | saved, strict=False)
    except RuntimeError as error:
        problem = " ".join(str(error).split())
    else:
        lacking = [n for n, _ in net.named_parameters() if n in found.missing_keys]
        odd = found.unexpected_keys + lacking * ("frozen_digest" not in posterior.attrs)
        problem = f"only one of them has {odd[:4]}" if odd else ""
    if problem:
        raise ValueError(f"The network does not match {path}: {problem}")
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name in saved)
    return net
