"""A fitted network: predictions, convergence, figures and files."""

import copy
import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.features import Columns
from _grhmc_shared.prediction import Prediction
from _grhmc_shared.saved import File, load_posterior

from . import _plots
from ._data import Scaling, read_y, unpack
from ._likelihoods import Categorical, Likelihood, Own, make_likelihood

_MOST_PREDICTIVE_DRAWS = 2000
_MONITORED_ROWS = 20
_NUMBERS_AT_ONCE = 4_000_000
_REBUILT = {layer.__name__: layer for layer in (nn.Linear, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)}


class Fit:
    """`posterior` holds the weights as `net.<name>`, for inputs and outputs as they were scaled.

    `classes` names the classes, if y was text.
    """

    def __init__(self, posterior: grhmc.Posterior, net: nn.Module, likelihood: Likelihood) -> None:
        self.posterior = posterior
        self._net, self._likelihood = net, likelihood
        data = posterior.attrs
        self._x_scaling, self._y_scaling = (
            Scaling(**data["x_scaling"]),
            Scaling(**data["y_scaling"]),
        )
        self.classes: list[str] = data["classes"]

    def __repr__(self) -> str:
        table = self.summary()
        chains, draws = self.posterior.stats.log_density.shape
        return (
            f"Fit({chains} chains x {draws} draws; over predictions, noise and log density, the "
            f"worst R-hat is {table.r_hat.max():.2f} and the least ESS {table.ess_bulk.min():.0f})"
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
        x = self.posterior.attrs["x"]
        outputs = self._outputs(x[:: math.ceil(len(x) / _MONITORED_ROWS)], thin=1)
        outputs = outputs.reshape(*outputs.shape[:3], -1)
        if isinstance(self._likelihood, Categorical):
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
        rows = self._read_x(x)
        thin = math.ceil(self.posterior.stats.log_density.numel() / _MOST_PREDICTIVE_DRAWS)
        at_once = max(1, _NUMBERS_AT_ONCE // (8000 * max(self._likelihood.width, 1)))
        return Prediction(
            lambda at: self._distribution(rows[at], thin),
            len(rows),
            at_once,
            lambda y: read_y(y, self.classes),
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
        return _plots.overview(self, self._read_x(x), read_y(y, self.classes))

    def save(self, path: File) -> None:
        """The file holds the draws, the scaling and the training data, but no code."""
        frozen = {
            n: v for n, v in self._net.state_dict().items() if f"net.{n}" not in self.posterior
        }
        self.posterior.attrs["frozen"] = {
            name: value.cpu().clone() for name, value in frozen.items()
        }
        self.posterior.save(path)

    def to_arviz(self) -> Any:
        """With the pointwise log likelihood of the training rows, for `arviz.loo`."""
        x, y = self.posterior.attrs["x"], self.posterior.attrs["y"]
        parts = [
            self._distribution(rows, 1).log_prob(
                observed.double().reshape(len(rows), *self._y_shape)
            )
            for rows, observed in zip(x.split(256), y.split(256), strict=True)
        ]
        pointwise = torch.cat([part.reshape(*part.shape[:2], -1).sum(2) for part in parts], 1)
        return self.posterior.to_arviz(
            posterior={**self.monitored(), **self.posterior},
            log_likelihood={"y": pointwise.unflatten(0, self.posterior.stats.log_density.shape)},
            observed_data={"y": y},
        )

    @property
    def _y_shape(self) -> tuple[int, ...]:
        own = tuple(self.posterior.attrs["y"].shape[1:])
        return () if isinstance(self._likelihood, Categorical) else own

    def _read_x(self, x: Any) -> Tensor:
        trained: Tensor = self.posterior.attrs["x"]
        rows = Columns(self.posterior.attrs["levels"]).encode(unpack(x)[0]).to(trained.dtype)
        rows = rows[:, None] if rows.ndim == 1 and trained.shape[1:] == (1,) else rows
        if rows.ndim != trained.ndim or (
            trained.is_floating_point() and rows.shape[-1:] != trained.shape[-1:] and rows.ndim > 1
        ):
            raise grhmc.TargetError(
                f"x has shape {tuple(rows.shape)}, but the fit's rows "
                f"have {tuple(trained.shape[1:])}."
            )
        return rows

    def _outputs(self, x: Tensor, thin: int) -> Tensor:
        outputs: Tensor = self.posterior.predict(self._net, self._x_scaling.apply(x), thin=thin)
        return outputs.double().reshape(*outputs.shape[:2], len(x), *outputs.shape[3:])

    def _distribution(self, x: Tensor, thin: int) -> Any:
        """Of y in its own units, with the batch shape (draws, rows, ...)."""
        outputs, likelihood = self._outputs(x, thin).flatten(0, 1), self._likelihood
        prefix = "likelihood."
        values = {
            name.removeprefix(prefix): value[:, ::thin].flatten(0, 1).double()
            for name, value in self.posterior.items()
            if name.startswith(prefix)
        }
        shape = (*outputs.shape[:2], *self._y_shape)
        if isinstance(likelihood, Own):
            fits = outputs.numel() == math.prod(shape)
            return _OwnDistribution(
                likelihood, outputs.reshape(shape) if fits else outputs, values, shape
            )
        each = likelihood.distribution(outputs.reshape(*shape[:2], -1), values)
        if isinstance(likelihood, Categorical):
            return each
        arguments = {n: v for n, v in vars(each).items() if n in each.arg_constraints}
        if likelihood.continuous:
            arguments["loc"] = each.loc * self._y_scaling.scale + self._y_scaling.center
            arguments["scale"] = each.scale * self._y_scaling.scale
        return type(each)(**{name: value.reshape(shape) for name, value in arguments.items()})


class _OwnDistribution:
    """The user's likelihood, called for one draw at a time, behind a distribution's interface."""

    event_shape = ()

    def __init__(self, own: Own, outputs: Tensor, values: dict[str, Tensor], shape: Any) -> None:
        self._own, self._outputs, self.batch_shape = (
            copy.deepcopy(own).cpu().double(),
            outputs,
            shape,
        )
        self._values = values

    def _each(self, use: Callable[[Tensor], Tensor]) -> Tensor:
        results = []
        with torch.no_grad():
            for draw, output in enumerate(self._outputs):
                for name, values in self._values.items():
                    self._own.get_parameter(name).copy_(values[draw])
                results.append(use(output).clone())
        return torch.stack(results)

    @property
    def mean(self) -> Tensor:
        """With only a log likelihood to go by, the network's output stands for the mean."""
        return (
            self._outputs if self._own.takes_y else self._each(lambda o: self._own.function(o).mean)
        )

    @property
    def variance(self) -> Tensor:
        if self._own.takes_y:
            return torch.full_like(self._outputs, math.nan)
        return self._each(lambda output: self._own.function(output).variance)

    def log_prob(self, y: Tensor) -> Tensor:
        values = self._each(lambda output: self._own(output, y))
        if values.ndim < 2:
            raise ValueError("The likelihood must return one value for each row, not their sum.")
        return values

    def sample(self, shape: list[int]) -> Tensor:
        if self._own.takes_y:
            raise ValueError("Intervals need a likelihood that returns a torch distribution.")
        return self._each(lambda output: self._own.function(output).sample(shape)).transpose(0, 1)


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


def load(path: File, net: nn.Module | None = None, likelihood: Any = None) -> Fit:
    """Read what `Fit.save` wrote.

    Give `net`, built as it was for the fit, unless it is a plain `nn.Sequential` perceptron; and
    `likelihood` if it was your own.
    """
    posterior = load_posterior(path, "nn_models")
    data = posterior.attrs
    if net is None and data["layers"] is None:
        raise ValueError(f"{path} holds no code. Build the network and call load(path, net).")
    if likelihood is None and data["likelihood"] is None:
        raise ValueError(
            f"{path} holds no code. Pass your likelihood to load(path, likelihood=...)."
        )
    with torch.random.fork_rng(devices=[]):
        net = (
            copy.deepcopy(net)
            if net
            else nn.Sequential(*(_REBUILT[n](*a) for n, *a in data["layers"]))
        )
    saved = {n.removeprefix("net."): v[0, 0] for n, v in posterior.items() if n.startswith("net.")}
    try:
        net.double().eval().load_state_dict(data.get("frozen", {}) | saved)
    except RuntimeError as error:
        raise ValueError(
            f"The network does not match {path}: {' '.join(str(error).split())}"
        ) from None
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name in saved)
    return Fit(
        posterior, net, make_likelihood(data["likelihood"] or likelihood, data["y"][0].numel())
    )
