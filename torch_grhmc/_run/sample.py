"""`sample`: warm up, draw, and judge the result."""

from typing import Any, Unpack

import torch
from torch import nn

from .._errors import warn
from .._graph.devices import on_the_host
from .._options import Options, SamplerOptions, lists_options
from .._posterior.diagnostics import find_problems
from .._posterior.posterior import Posterior
from .driver import Driver
from .exact import ExactSampler
from .loop import Run


@lists_options()
@on_the_host()
def sample(target: nn.Module, *args: Any, **options: Unpack[SamplerOptions]) -> Posterior:
    """Draw from the density whose logarithm is ``target(*args)``.

    The parameters with ``requires_grad=True`` are sampled, and the module is left unchanged. Only
    the first few options are usual; all else is tuned.

    Args:
        target: A module whose ``forward`` returns an unnormalised log density.
        *args: The arguments of ``forward``, such as the data.

    Keyword Args:
        draws (int): How many each chain keeps.
        warmup (int): Draws that each chain first spends on tuning. With 0 nothing is tuned.
        chains (int): Independent runs, whose agreement shows convergence.
        seed (int): The same one gives the same draws on one machine, unless ``max_seconds`` limits
            the run. The default is random, and ``stats.seed`` records it.
        target_ess (float): Stop once every monitored value has this effective sample size and an
            R-hat under 1.05. ``draws`` is then a limit, by default 200 times this over all chains.
        max_seconds (float): Stop then, with the draws so far.
        checkpoint (str): A file for the run's progress. The same call resumes from it.
        store (str): A folder for the draws, if they would not fit in memory.
        device (str): Where to run. The default is where the module lies.
        dtype (torch.dtype): The default is float64, with sums over rows in float32 for as long as
            that does no harm.
        progress (bool): Whether to show a bar. By default, terminals and notebooks get one.
        alone (bool): Whether to run on this rank only, within a distributed job.
        init (str | dict): ``"auto"`` spreads the chains around the module's values, ``"current"``
            starts all at them, and a dict gives values by name, for all chains or for each.
        optimize (int): Steps of Adam for each chain, before the warm-up.
        constraints (dict): By name, a constraint of ``torch.distributions``, ``"circular"``, or
            along the last axis ``"ordered"`` or ``"positive_ordered"``.
        monitor (Callable): From the posterior to the dict of draws on which convergence is judged,
            in the place of the parameters.
        trace (bool): ``False`` calls the module as it is. That is slower, and allows no jumps.
        compile (bool | str): On the CPU, whether to compile the step to C++; ``"auto"`` times both
            ways for a large model. On CUDA, ``True`` hands the gradient to ``torch.compile``.
        integrator (str): ``"leapfrog"``, ``"rkn43"`` or ``"rk32"``. ``"auto"`` chooses by the
            density's size, kinks and jumps.
        metric (str): How the parameters are rescaled: ``"auto"``, ``"identity"``, ``"diagonal"``,
            ``"isg"``, ``"variance"``, ``"layer"``, ``"dense"`` or ``"low_rank"``.
        kinks (str): ``"exact"`` stops at each kink, and ``"absorb"`` steps across them.
        reflection (str): At a wall: ``"deterministic"``, ``"randomized"`` or ``"sparse"``.
        energy_budget (float): The error in energy that the tuning allows. Less gives less bias.
        tolerance (float): The error of a step, in the place of the tuned one.
        refresh_rate (float): Refreshes of the momentum in unit time, in the place of the tuned one.
        spacing (float): The time between draws, in the place of the tuned one.
        max_steps (int): Draws come closer together until one takes at most this many steps.

    Returns:
        The draws by parameter name. A :class:`SamplingWarning` tells of each sign that they cannot
        be trusted.

    Raises:
        TargetError: For a fault of the target or its data.

    Examples:
        >>> class Mean(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.mean = torch.nn.Parameter(torch.zeros(()))
        ...     def forward(self, y):
        ...         return -(y - self.mean).abs().sum()
        >>> posterior = grhmc.sample(Mean(), torch.tensor([1.0, 2.0, 3.0]), seed=0)
        >>> posterior["mean"].shape, round(float(posterior["mean"].mean()))
        (torch.Size([8, 1000]), 2)
    """
    parsed = Options.parse(options)
    posterior, driver = run_chains(target, args, parsed)
    stats = posterior.stats
    if not driver.ranks.rank and "SIG" not in stats.stopped:
        monitored = None
        if parsed.monitor:  # a run that has met its target has just been judged
            monitored = {} if stats.stopped == "target_ess" else parsed.monitor(posterior)
        for problem in find_problems(monitored, posterior, stats, parsed.target_ess):
            warn(problem)
    return posterior


@on_the_host()
def run_chains(
    target: nn.Module, args: tuple[Any, ...], options: Options
) -> tuple[Posterior, Driver]:
    """The draws, not yet judged, and what made them."""
    with torch.inference_mode(False):
        driver = Driver(target, args, options)
        return Run(ExactSampler(target, driver), options).finish(), driver
