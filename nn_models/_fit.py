"""`fit`, in five steps: data, inspection, model, sampling and result."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.saved import given
from torch_grhmc import adapters
from torch_grhmc.adapters import SamplerOptions, lists_options, on_the_host

from ._auto.recipe import WIDENING, recipe_for, takes_codes
from ._auto.targets import labels_for
from ._data.labels import Labels
from ._data.reading import read_data
from ._data.scaling import spread_of
from ._inspection.inspected import inspect_network
from ._model.build import Choices, Model, build_model
from ._result import convergence
from ._result.fit import Fit
from ._result.record import describe
from ._sampling import plan
from ._sampling.exact import Watch, sample_exactly
from ._sampling.minibatch import sample_minibatches
from ._sampling.request import Request
from ._sampling.temperature import choose_temperature


@lists_options("draws", "warmup", "chains", "max_steps", "init", "optimize")
def fit(
    net: nn.Module | Literal["auto"],
    x: Any,
    y: Any = None,
    likelihood: str | Callable[..., Any] | None = None,
    prior_scale: float = 1.0,
    *,
    prior: Any = None,
    prior_mean: str = "zero",
    start: str = "optimize",
    standardize: bool | None = None,
    parameters: str | Sequence[str] | None = None,
    output: Callable[[Any], Tensor] | None = None,
    batch_size: int | None = None,
    minibatch: bool | int | Literal["auto"] = "auto",
    epochs: float | None = None,
    temperature: float | Literal["auto"] = 1.0,
    **options: Unpack[SamplerOptions],
) -> Fit:
    """Sample the posterior of a network's weights.

    Args:
        net: A module, which is left unchanged; a copy is used, in evaluation mode. ``"auto"``
            builds one for a table.
        x: The rows: a tensor, an array, a table (pandas, polars or Arrow), a tuple or dict of
            those, or a ``Dataset`` or ``DataLoader`` of pairs (x, y).
        y: The targets. With a loader, the place or key of the item that holds them, if it is not
            the last or ``"labels"``.
        likelihood: ``"gaussian"`` (the default), ``"student_t"``, ``"heteroscedastic"``,
            ``"heteroscedastic_t"``, ``"bernoulli"``, ``"categorical"``, ``"poisson"``,
            ``"mixture"``, or your own function. By default ``"auto"`` chooses one from the rows.
        prior_scale: Multiplies the width of a named prior.
        prior: ``"normal"`` (the default), ``"learned"`` (the default for ``"auto"``),
            ``"fan_in"``, ``"laplace"``, ``"student_t"``, ``"hierarchical"``, a torch distribution,
            or a dict of those by parameter name.
        prior_mean: ``"zero"``, or ``"trained"`` for the weights that ``net`` holds.
        start: ``"optimize"`` trains each chain anew; ``"trained"`` starts from those weights.
        standardize: Whether to standardise x and a continuous y. By default each is, where that
            only rescales sampled weights.
        parameters: The weights to sample, as ``"last_layer"`` or by name patterns. The default is
            all that require a gradient.
        output: Chooses the tensor to use from what ``net`` returns.
        batch_size: The rows that go through the network at once. It changes only the memory used.
        minibatch: ``False`` uses every row in each step, and is exact. ``True``, or the rows for
            each step, is approximate and far faster on many rows. ``"auto"`` takes mini-batches
            if the exact sampler could not warm up in the time.
        epochs: The passes over the data, with mini-batches.
        temperature: The density sampled is (likelihood x prior) ** (1 / temperature). ``"auto"``
            chooses it on held-out training rows.
        **options: Those of :func:`torch_grhmc.sample`, such as ``max_seconds``, ``seed``,
            ``device`` and ``checkpoint``.

    Returns:
        The fit, which predicts, scores and saves.

    Raises:
        TargetError: If the network, the data and the likelihood do not suit each other.

    Example:
        >>> x = torch.linspace(-2, 2, 60)[:, None]
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(60)
        >>> fit = nn_models.fit("auto", x, y, seed=0)
        >>> abs(float(fit.predict([[1.5]]).mean) - 1.5) < 0.2
        True
    """
    request = Request(minibatch, epochs, temperature, batch_size, given(options))
    stored = adapters.read_checkpoint(options.get("checkpoint"))
    request = dataclasses.replace(request, stored=stored)
    is_auto = isinstance(net, str) and net == "auto"
    if stored:
        request.notes.update({"format": 2} if stored.notes is None else stored.notes)
    is_old = request.notes.get("format") == 2
    prior = ("learned" if is_auto else "normal") if prior is None else prior
    choices = Choices(likelihood, prior, prior_scale, prior_mean, start, standardize, not is_old)

    with torch.inference_mode(False), torch.enable_grad(), on_the_host():
        rule = Labels.as_in_format_2 if is_old else Labels.of
        rule = functools.partial(labels_for, likelihood) if is_auto else rule
        spreads = not (is_auto and takes_codes(request, standardize))
        as_format_3 = request.notes.setdefault("as_format_3", stored is not None)
        data = given_rows = read_data(x, y, rule, spreads=spreads, as_format_3=as_format_3)
        features = prefers_batches = None
        if is_auto:
            net, data, likelihood, features, prefers_batches = recipe_for(data, likelihood, request)
        if features and prior == "learned":
            choices = dataclasses.replace(choices, prior_scale=WIDENING * prior_scale)
        likelihood = "gaussian" if likelihood is None else likelihood
        choices = dataclasses.replace(
            choices, likelihood=likelihood, groups=features.groups if features else None
        )

        found = inspect_network(net, data, parameters, output)  # type: ignore[arg-type]
        found.data.columns.note_gaps(x)

        model = build_model(found, found.data, choices)
        in_batches = plan.uses_minibatches(model, request, prefers_batches)
        if not in_batches and model.data.loader:
            model = _with_all_rows(model)
        if not model.data.loader:
            model = model.with_features(batch_size)

        attrs = describe(
            model,
            parameters is not None,
            output is not None,
            (features, given_rows.batches[0].x) if features else None,
        )
        sampler = _Sampler(attrs, in_batches, is_auto)
        if temperature == "auto":  # a mini-batch run chooses its own, as it goes
            if not in_batches and "temperature" not in request.notes:
                request.notes["temperature"] = choose_temperature(model, request, sampler.trial)
            request = dataclasses.replace(
                request, temperature=request.notes.get("temperature", "auto")
            )
        result, doubts = sampler.run(model, request)

        result.posterior.attrs["check"] = result._check_outputs()
        _warn_once(result, request, doubts)
    return result


def _with_all_rows(model: Model) -> Model:
    """Built again if it had only a sample of the loader's, so that its units are of all rows."""
    data = dataclasses.replace(model.data.whole(), loader=None)
    if model.data.is_whole:
        return dataclasses.replace(model, data=data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have been given
        return build_model(model.found, data, model.choices)


@dataclasses.dataclass(frozen=True)
class _Sampler:
    attrs: dict[str, Any]
    in_batches: bool
    stops_when_good: bool  # by the predictions' Monte Carlo error, and not by the slowest ESS

    def trial(self, model: Model, request: Request) -> grhmc.Posterior:
        return self.run(model, request, features=False)[0].posterior

    def run(self, model: Model, request: Request, features: bool = True) -> tuple[Fit, list[str]]:
        def fitted(posterior: grhmc.Posterior) -> Fit:
            posterior.attrs.update(self.attrs)
            known = model.batches[0].features if features else None
            return Fit(posterior, model.network, model.likelihood, model.found.frozen, known)

        def worth(posterior: grhmc.Posterior) -> float:
            """The number of independent draws of y whose mean has the same error."""
            return max(fitted(posterior).monte_carlo_error, 1e-6) ** -2

        if self.in_batches:
            posterior, doubts = sample_minibatches(model, request)
            return fitted(posterior), doubts
        by_error = self.stops_when_good and "target_ess" not in request.options
        watch = Watch(lambda posterior: fitted(posterior).monitored(), worth if by_error else None)
        posterior = sample_exactly(model, request, watch)
        return fitted(posterior), adapters.doubts(posterior)


def _warn_once(result: Fit, request: Request, doubts: list[str]) -> None:
    stats = result.posterior.stats
    chains, limit = len(stats.log_density), stats.stopped
    if limit not in ("draws", "max_seconds"):
        limit = "epochs" if stats.integrator == "minibatch" else "draws"
    unfitted, error = result._judge(f"Raise {limit} for that."), result.monte_carlo_error
    if request.ranks(result._network).rank or "SIG" in stats.stopped:
        return
    problems = [unfitted]
    if stats.stopped != "target_ess" and not unfitted:
        problems = []
        table = result.summary() if chains == 1 or "target_ess" in request.options else None
        r_hat = math.nan if table is None else float(table.r_hat.max())
        problems.append(convergence.verdict(error, r_hat, chains, f"Raise {limit} for that."))
        if table is not None and "target_ess" in request.options and not problems[0]:
            problems.append(
                f"The predictions can be used, but the least ESS is {table.ess_bulk.min():.0f}, "
                f"short of target_ess={request.options['target_ess']:g}. Raise {limit} for that."
            )
        if problems[0] and stats.integrator == "minibatch" and result._likelihood.continuous:
            problems.append("Until then the noise scale, and so each interval, may be too wide.")
        if "likelihood.log_sigma" in result.posterior:
            y = result.posterior.attrs["y"].double().reshape(-1, result.sigma[0, 0].numel())
            shares = result.sigma.flatten(0, 1).median(0).values / spread_of(y)
            problems.append(convergence.lack_of_noise(float(shares.nan_to_num(1.0).min())))
    if not stats.warmup_complete:
        problems.append("The warm-up was cut short, so the sampler is untuned.")
    if message := " ".join(filter(None, problems + doubts)):
        warnings.warn(message, grhmc.SamplingWarning, stacklevel=3)
