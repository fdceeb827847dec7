"""`from_posterior`: the draws of any loop or trainer, as a `Fit`."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torch_grhmc as grhmc
from _grhmc_shared.encoding.columns import Columns
from torch_grhmc import TargetError, adapters
from torch_grhmc.adapters import on_the_host

from ._data.scaling import Scaling
from ._inspection.agreement import tolerance
from ._inspection.network import Network, copied
from ._model.likelihoods import Likelihood
from ._model.user_likelihood import make_likelihood
from ._result.adopted import guessed_rows, inspect_on
from ._result.fit import Fit
from ._result.fitted import Fitted
from ._result.record import Record, describe_layers


@on_the_host()
def from_posterior(
    posterior: grhmc.Posterior,
    model: nn.Module,
    likelihood: str | Callable[..., Any],
    *,
    output: Callable[[Any], Tensor] | None = None,
) -> Fit:
    """Make a :class:`Fit` of the draws from your own loop or trainer.

    It predicts, scores, calibrates, exports and saves as any fit does. It has no training rows, so
    it cannot give ``summary``, ``relevance`` or ``to_arviz``.

    Args:
        posterior: From :meth:`torch_grhmc.MiniBatchGRHMC.posterior` or :func:`torch_grhmc.load`.
        model: The one that was sampled, or one built the same way. It is left unchanged. The fit
            shares its frozen weights, and evaluates a copy of the rest with Dropout off.
        likelihood: That of the loss, as for :func:`fit`: a name such as ``"categorical"``, or a
            function such as ``lambda out: Normal(out, 0.2)``. ``"gaussian"`` needs a sampled
            parameter named ``log_sigma``.
        output: Chooses the tensor to use from what ``model`` returns.

    Examples:
        >>> x = torch.randn(200, 2)
        >>> y = (x[:, 0] + torch.randn(200) > 0).long()
        >>> model = torch.nn.Linear(2, 2)
        >>> sampler = grhmc.MiniBatchGRHMC(model, rows=200, batch_size=50, total_steps=800)
        >>> for epoch in range(200):
        ...     for rows in torch.randperm(200).split(50):
        ...         sampler.zero_grad()
        ...         torch.nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        ...         sampler.step()
        >>> fit = nn_models.from_posterior(sampler.posterior(), model, "categorical")
        >>> fit.predict(x[:5]).mean.shape
        torch.Size([5, 2])
    """
    _check_arguments(posterior, model)
    model = adapters.unwrapped(model)
    with torch.inference_mode(False):
        names = adapters.names_in(model, posterior)
        network = Network(_copy_to_evaluate(model, names), output)
        chosen, own_names = _with_its_draws(likelihood, posterior)
    _check_all_are_used(posterior, {**names, **own_names})
    new_names = [(old, f"net.{new}") for old, new in names.items()] + list(own_names.items())
    new_names += [(name, name) for name in posterior if name.startswith("prior.")]

    def renamed(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        found = {new: values[old] for old, new in new_names if old in values}
        for name in found.keys() & own_names.values() if chosen.name else ():
            found[name] = found[name].reshape(*found[name].shape[:2], -1)  # one for each output
        return found

    draws = grhmc.Posterior(
        renamed(posterior),
        posterior.stats,
        buffers=renamed(posterior.buffers),
        descent=renamed(posterior.descent),
    )
    draws.attrs = posterior.attrs | _record(network, chosen, posterior, output is not None).attrs()
    fit = Fitted(draws, network, chosen, network.frozen_state())
    if (rows := guessed_rows(network)) is not None:
        given = Network(model, output)
        adapters.check_model(
            posterior, model, lambda: given(rows.like(next(model.parameters())).value)
        )
        fit.keep(**inspect_on(network, chosen, rows, is_guess=True))
        fit.keep(check=fit.check_outputs())
    return Fit(fit)


def _check_arguments(posterior: Any, model: Any) -> None:
    if not isinstance(posterior, grhmc.Posterior):
        raise TypeError(
            f"posterior must be a Posterior, as sampler.posterior() gives, not a "
            f"{type(posterior).__name__}."
        )
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not a {type(model).__name__}.")
    if "adapter" in posterior.attrs:
        raise ValueError(
            f"These draws belong to a fit of {posterior.attrs['adapter']}, and are in its units. "
            "Use that fit, or open its file with that package's load."
        )


def _copy_to_evaluate(model: nn.Module, names: Mapping[str, str]) -> nn.Module:
    """Just the sampled parameters require a gradient in it."""
    sampled = set(names.values())
    named = model.named_parameters()
    net = copied(model, [p for name, p in named if not (p.requires_grad or name in sampled)])
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(name in sampled)
    return net.eval()  # type: ignore[no-any-return]


def _with_its_draws(choice: Any, posterior: grhmc.Posterior) -> tuple[Likelihood, dict[str, str]]:
    """The likelihood, and the names that its parameters' draws take in a fit."""
    likelihood, names = make_likelihood(choice, 1), {}
    for name, parameter in likelihood.named_parameters():
        last = name.removeprefix("function.")
        found = [drawn for drawn in posterior if drawn == last or drawn.endswith(f".{last}")]
        if len(found) == 1:
            names[found[0]] = f"likelihood.{name}"
        elif parameter.requires_grad:
            raise TargetError(
                f"This likelihood needs draws of '{last}', and the posterior has no one parameter "
                "of that name. Give the likelihood that the loss had, such as "
                "lambda out: torch.distributions.Normal(out, noise_sd), or 'categorical'."
            )
    return likelihood, names


def _check_all_are_used(posterior: grhmc.Posterior, names: Mapping[str, str]) -> None:
    """Other draws may lie beside the model, if it is a part of what was sampled, but not in it."""
    old, new = next(iter(names.items()))
    part = old.removesuffix(new) if old.endswith(new) else ""
    unused = [n for n in posterior if n.startswith(part) and n not in names]
    if unused := [name for name in unused if not name.startswith("prior.")]:
        raise TargetError(
            f"The posterior has draws of {unused[:4]}, which the model lacks. Build the model as "
            "it was sampled, with the same layers and adapters."
        )


def _record(
    network: Network, likelihood: Likelihood, posterior: grhmc.Posterior, chooses_output: bool
) -> Record:
    return Record(
        x=None,
        y=torch.zeros(1),
        has_rows=False,
        has_seen_rows=False,
        rows=posterior.stats.rows,
        columns=Columns({}),
        target="y",
        classes=[],
        x_scaling=vars(Scaling.none()),
        y_scaling=vars(Scaling.none()),
        x_words="as it is",
        y_words="as it is",
        layers=describe_layers(network.net),
        chooses_output=chooses_output,
        likelihood=likelihood.name,
        width=likelihood.width,
        keeps_frozen=all(parameter.requires_grad for parameter in network.parameters()),
        is_from_a_posterior=True,
        monte_carlo_error=float("nan"),
        check_tolerance=tolerance(network),
    )
