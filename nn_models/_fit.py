"""`fit`, in five steps: data, inspection, model, sampling and result."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.saved import given
from torch_grhmc import adapters
from torch_grhmc.adapters import SamplerOptions, lists_options, on_the_host

from ._auto.choose import Chosen, choose_model
from ._auto.recipe import Recipe
from ._auto.targets import labels_for
from ._data.reading import read_data
from ._going_on import model_after
from ._inspection.inspected import inspect_network
from ._model.build import Choices, Model, build_model
from ._result.fit import Fit, inside
from ._result.fitted import Fitted
from ._result.predictive import Predictive
from ._result.record import Record, describe, with_rows_of
from ._result.verdict import warn_once
from ._sampling import plan
from ._sampling.exact import Watch, sample_exactly
from ._sampling.minibatch import BatchRun
from ._sampling.request import Request
from ._sampling.temperature import choose_temperature


@lists_options("draws", "warmup", "chains", "max_steps", "init", "optimize")
def fit(
    net: nn.Module | Literal["auto"],
    x: Any,
    y: Any = None,
    likelihood: str | Callable[..., Any] | None = None,
    prior_scale: float | Literal["learned"] = 1.0,
    *,
    weights: Any = None,
    offset: Any = None,
    censored: Any = None,
    prior: Any = None,
    prior_mean: str = "zero",
    start: str | Fit = "optimize",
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
            ``"heteroscedastic_t"``, ``"mixture"``, ``"scaled_mixture"``, ``"lognormal"``,
            ``"gamma"``, ``"poisson"``, ``"negative_binomial"``, ``"bernoulli"``, ``"categorical"``,
            or your own function. By default ``"auto"`` chooses one by held-out rows.
        prior_scale: Multiplies the width of a named prior. ``"learned"`` stands for
            ``prior="learned"``, as it does for :class:`torch_grhmc.MiniBatchGRHMC`.
        weights: How many times each row counts. Zero leaves it out. Like the next two, it is an
            array or the name of a column of x, which is then no input.
        offset: Added to the output on the scale of the link, such as the logarithm of an exposure.
        censored: 1 or ``True`` where y is a lower bound, -1 where it is an upper one, and else 0.
        prior: ``"normal"`` (the default), ``"learned"`` (the default for ``"auto"``),
            ``"fan_in"``, ``"laplace"``, ``"student_t"``, ``"hierarchical"``, a torch distribution,
            or a dict of those by parameter name.
        prior_mean: ``"zero"``, or ``"trained"`` for the weights that ``net`` holds.
        start: ``"optimize"`` trains each chain anew; ``"trained"`` starts from those weights.
            An earlier ``Fit`` goes on from its draws, and keeps its prior, likelihood, encoding,
            temperature and calibration. Give all the rows, old and new.
        standardize: Whether to standardise x and a continuous y. By default each is, where that
            only rescales sampled weights.
        parameters: The weights to sample, as ``"last_layer"`` or by name patterns. The default is
            all that require a gradient.
        output: Chooses the tensor to use from what ``net`` returns.
        batch_size: The rows that go through the network at once. It changes only the memory used:
            a mini-batch's rows are set by ``minibatch``.
        minibatch: ``False`` uses every row in each step, and is exact. ``True``, or the rows for
            each step, is approximate and far faster on many rows. ``"auto"`` takes mini-batches
            if the exact sampler could not warm up in the time.
        epochs: The passes over the data, with mini-batches.
        temperature: The density sampled is (likelihood x prior) ** (1 / temperature). ``"auto"``
            chooses it on held-out training rows, and for classes may calibrate the fit on them.
        **options: Those of :func:`torch_grhmc.sample`, such as ``max_seconds``, ``seed``,
            ``device`` and ``checkpoint``.

    Returns:
        The fit, which predicts, scores and saves.

    Raises:
        TargetError: If the network, the data and the likelihood do not suit each other.

    Examples:
        >>> x = torch.linspace(-2, 2, 60)[:, None]
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(60)
        >>> fit = nn_models.fit("auto", x, y, seed=0)
        >>> abs(float(fit.predict([[1.5]]).mean) - 1.5) < 0.2
        True
    """
    if isinstance(prior_scale, str):
        if prior_scale != "learned" or prior not in (None, "learned"):
            raise ValueError("prior_scale must be a number, or 'learned' with no other prior.")
        prior, prior_scale = "learned", 1.0
    minibatch, standardize = adapters.plain(minibatch), adapters.plain(standardize)
    prior_scale, temperature = adapters.plain(prior_scale), adapters.plain(temperature)
    request = Request(minibatch, epochs, temperature, batch_size, given(options))
    request = request.resuming(adapters.read_checkpoint(options.get("checkpoint")))
    rules, is_auto = request.rules, isinstance(net, str) and net == "auto"
    terms = given({"weights": weights, "offset": offset, "censored": censored})
    chose_prior = is_auto or prior is not None or prior_scale != 1
    asked = Choices(likelihood, prior, prior_scale, prior_mean, "optimize", standardize, rules)
    request.notes["prior_scale"] = prior_scale

    with torch.inference_mode(False), torch.enable_grad(), on_the_host():
        if isinstance(start, Fit):
            model, record = model_after(
                inside(start), net, (x, y, terms), asked, parameters, output
            )
            return _gone_on(inside(start), model, record, request, is_auto)

        prior = ("learned" if is_auto else "normal") if prior is None else prior
        choices = dataclasses.replace(asked, prior=prior, start=start, chose_prior=chose_prior)
        rule = functools.partial(labels_for, likelihood, terms) if is_auto else rules.labels
        spreads = not (is_auto and rules.encodes_tables and standardize is not False)
        data = read_data(x, y, rule, terms, spreads=spreads, reads_text=rules.encodes_tables)

        def build(recipe: Recipe) -> tuple[Model, Record]:
            found = inspect_network(recipe.net, recipe.data, parameters, output)
            model = build_model(found, recipe.choices)
            return model, describe(model, recipe, parameters is not None, output is not None)

        if is_auto:
            data.columns.note_gaps(x)
            *others, last = choose_model(data, choices, request, build)
            for chosen in others:
                with contextlib.suppress(adapters.OtherRunError):
                    return _sampled(chosen, request, is_auto)
            return _sampled(last, request, is_auto)

        found = inspect_network(net, data, parameters, output)  # type: ignore[arg-type]
        found.data.columns.note_gaps(x)
        model = build_model(found, choices)
        record = describe(model, None, parameters is not None, output is not None)
        chosen = Chosen(model, record, plan.uses_minibatches(model, request))
        return _sampled(chosen, request, is_auto)


def _gone_on(earlier: Fitted, model: Model, record: Record, request: Request, is_auto: bool) -> Fit:
    notes, old, temperature = request.notes, earlier.record, earlier.posterior.stats.temperature
    notes.update(selection=old.selection, prior_scale=old.prior_scale)
    if request.temperature in (1.0, "auto", temperature):
        request = dataclasses.replace(request, temperature=temperature)
        notes["calibration"] = old.calibration
    return _sampled(Chosen(model, record, plan.uses_minibatches(model, request)), request, is_auto)


def _sampled(chosen: Chosen, request: Request, is_auto: bool) -> Fit:
    model, record, in_batches, run = chosen
    for remark in filter(None, [model.prior_warning, plan.remark(model, request, in_batches)]):
        if not request.ranks(model.network).rank:
            warnings.warn(remark, grhmc.SamplingWarning, stacklevel=3)
    if not in_batches and model.data.loader:
        model = model.with_all_rows()
        record = with_rows_of(record, model)
    if not model.data.loader:
        model = model.with_features(request.rows_at_once)

    sampler = _Sampler(record, in_batches, is_auto, run)
    if request.temperature == "auto":  # a mini-batch run chooses its own, as it goes
        if not in_batches and "temperature" not in request.notes:
            temperature, factors = choose_temperature(model, request, sampler.trial)
            request.notes.update(temperature=temperature, calibration=factors)
        temperature = request.notes.get("temperature", "auto")
        request = dataclasses.replace(request, temperature=temperature)
    result, doubts = sampler.run(model, request)

    if factors := request.notes.get("calibration"):
        result.keep(calibration=factors)
    result.keep(**{name: request.notes.get(name) for name in ("selection", "prior_scale")})
    result.keep(check=result.check_outputs())
    result.find_slopes()
    warn_once(result, request, doubts, bool(model.prior_warning))
    return Fit(result)


@dataclasses.dataclass(frozen=True)
class _Sampler:
    record: Record
    in_batches: bool
    stops_when_good: bool  # by the predictions' Monte Carlo error, and not by the slowest ESS
    begun: BatchRun | None

    def trial(self, model: Model, request: Request) -> Predictive:
        return self.run(model, request, features=False)[0].predictive

    def run(
        self, model: Model, request: Request, features: bool = True
    ) -> tuple[Fitted, list[str]]:
        def fitted(posterior: grhmc.Posterior) -> Fitted:
            posterior.attrs = self.record.attrs() | posterior.attrs
            known = model.batches[0].features if features else None
            parts = model.network, model.likelihood, model.found.frozen, known, model.prior
            return Fitted(posterior, *parts)

        def worth(posterior: grhmc.Posterior) -> float:
            """The number of independent draws of y whose mean has the same error."""
            return max(fitted(posterior).monte_carlo_error, 1e-6) ** -2

        if self.in_batches:
            posterior, doubts = (self.begun or BatchRun(model, request)).finish()
            return fitted(posterior), doubts
        by_error = self.stops_when_good and "target_ess" not in request.options
        watch = Watch(lambda posterior: fitted(posterior).monitored(), worth if by_error else None)
        posterior = sample_exactly(model, request, watch)
        return fitted(posterior), adapters.doubts(posterior)
