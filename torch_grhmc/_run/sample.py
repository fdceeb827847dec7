"""`sample`: warm up, draw, and judge the result."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._dynamics.leapfrog import LEG
from .._errors import TargetError, warn
from .._graph.devices import on_the_host
from .._options import Options, SamplerOptions, lists_options
from .._posterior.diagnostics import Convergence, convergence, find_problems
from .._posterior.funnels import find_funnel
from .._posterior.posterior import Posterior
from .._posterior.stats import Stats
from .._regions.target import sampled_parameters
from .._tuning.warmup import most_rows
from .checkpoint import Checkpoint
from .driver import Driver
from .monitoring import ProgressBar, deferred_signals, stop_for
from .results import collect_stats
from .stopping import Goal
from .store import Store

_LEAST_DRAWS = 8  # the fewest that can be judged, for which a time budget is overrun if need be
_OVERRUN = 0.1  # of the budget: those draws are cut short to fit in this much more
_FIRST_BLOCK = 200  # draws. Blocks then double, so the checks between them come early and seldom
_COPIES = 3  # of the draws, while they are judged or saved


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
        constraints (dict): By name, a constraint of ``torch.distributions``, or ``"circular"``.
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

    Example:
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
    posterior, leads = run_chains(target, args, parsed)
    stats = posterior.stats
    if leads and "SIG" not in stats.stopped:
        monitored = None
        if parsed.monitor:  # a run that has met its target has just been judged
            monitored = {} if stats.stopped == "target_ess" else parsed.monitor(posterior)
        for problem in find_problems(monitored, posterior, stats, parsed.target_ess):
            warn(problem)
    return posterior


@on_the_host()
def run_chains(
    target: nn.Module, args: tuple[Any, ...], options: Options
) -> tuple[Posterior, bool]:
    """The draws, not yet judged, and whether this is the first rank."""
    with torch.inference_mode(False):
        driver = Driver(target, args, options)
        posterior = _Run(target, driver).finish()
    if "SIG" in posterior.stats.stopped:
        warn(interruption(posterior, options.checkpoint))
    return posterior, driver.ranks.rank == 0


def interruption(posterior: Posterior, checkpoint: object) -> str:
    resume = " The same call resumes from the checkpoint." if checkpoint else ""
    count = posterior.stats.log_density.shape[1]
    return f"Interrupted: returning the first {count} draws of each chain.{resume}"


class _Run:
    def __init__(self, module: nn.Module, driver: Driver) -> None:
        self.driver, self._module = driver, module
        self._wanted, self._checkpoint = _draws_that_fit(driver), Checkpoint(driver)
        beside, target_ess = self._checkpoint.resume(), driver.options.target_ess
        self._store = Store(beside, driver.options.store)
        self._goal = Goal(target_ess) if target_ess else None
        if self._goal:
            self._goal.next_look = beside.get("next_look") or self._goal.next_look

    @property
    def _drawn(self) -> int:
        driver = self.driver
        return self._store.count + driver.filled * (driver.warmed_up and driver.in_block)

    def _convergence(self, posterior: Posterior) -> Convergence:
        options = self.driver.options
        if options.guide.ess:
            return Convergence(1.0, "", options.guide.ess(posterior), "")
        monitored = options.monitor(posterior) if options.monitor else posterior
        return convergence(monitored, posterior.stats.log_density)

    def finish(self) -> Posterior:
        """Every rank comes to each look at the draws, and one that has stopped stops all."""
        goal, wanted = self._goal, self._wanted
        bar = ProgressBar(self.driver, wanted, goal)
        with contextlib.closing(bar), deferred_signals() as received:
            while True:
                count = min(max(goal.next_look, self._drawn), wanted) if goal else wanted
                stopped = self._draw(count, bar, received)
                if stopped or count == wanted:
                    self._save()  # before any wait for another rank
                if not self._drawn or (stopped == "SIGTERM" and self.driver.ranks.size > 1):
                    raise stop_for(received[0])
                posterior = self._posterior(min(self._drawn, count), stopped)
                if not goal or posterior.stats.stopped:
                    return posterior
                found = self._convergence(posterior)
                met = self.driver.ranks.gather(goal.is_met(found, count))[0]
                bar.show(count)
                if met or count == wanted:
                    self._save()
                    return self._posterior(count, "target_ess" if met else "draws")

    def _draw(self, count: int, bar: ProgressBar, received: list[Any]) -> str:
        """Go on until there are `count` draws. Returns why it stopped short, if it did."""
        driver = self.driver
        while self._drawn < count:
            self._save(only_if_due=True)
            if driver.warmed_up:
                try:
                    self._sample_a_little(count)
                except TargetError:
                    if not self._is_lost_in_a_funnel():
                        raise
                    return "funnel"
            else:
                driver.warm_up_a_little()
                self._save(only_if_due=not driver.warmed_up)
            bar.show(self._drawn)
            if received:
                return str(received[0].name)
            if driver.budget.seconds_left <= 0 and driver.warmed_up and self._drawn < self._wanted:
                self._take_least_draws(received)
                return "max_seconds"
        return ""

    def _sample_a_little(self, count: int) -> None:
        stored, process = self._store.count, self.driver.process
        rows = min(count - stored, max(stored, _FIRST_BLOCK), most_rows(process))
        if self.driver.sample_a_little(rows):
            self._store.add(process.chains.draws, process.chains.draw_densities)

    def _is_lost_in_a_funnel(self) -> bool:
        """To a chain deep in the neck, a scale's wall at zero looks singular, though it is not."""
        chains, layout = self.driver.process.chains, self.driver.target.layout
        if not (self._drawn and chains.fault.any()):
            return False
        return bool(find_funnel(layout.values(self._first(self._drawn)[0])))

    def _take_least_draws(self, received: list[Any]) -> None:
        driver = self.driver
        steps = driver.budget.steps_per_second * _OVERRUN * (driver.options.max_seconds or 0)
        least = min(_LEAST_DRAWS, self._wanted)
        if driver.budget.steps and driver.process.leaps:  # a draw takes a leg at the very least
            least = min(least, max(round(steps / LEG), 1))
        if self._drawn >= least:
            return
        with driver.hurrying(max(round(steps / least), 1)):
            while self._drawn < least and not received:
                self._sample_a_little(least)

    def _save(self, only_if_due: bool = False) -> None:
        next_look = self._goal.next_look if self._goal else None
        self._checkpoint.save(self._store.state() | {"next_look": next_look}, only_if_due)

    def _first(self, count: int) -> tuple[Tensor, Tensor]:
        chains = self.driver.process.chains
        return self._store.first(count, chains.draws, chains.draw_densities)

    def _posterior(self, count: int, stopped: str) -> Posterior:
        driver = self.driver
        draws, densities = self._first(count)
        stats = collect_stats(driver, densities, stopped)
        if driver.ranks.size > 1:
            parts = driver.ranks.gather((draws, stats))
            count = min(part.shape[1] for part, _ in parts)
            draws = torch.cat([part[:, :count] for part, _ in parts])
            stats = Stats.join([part for _, part in parts], count)
        values = driver.target.layout.values(draws)
        return Posterior(values, stats, self._module, sampled_parameters(self._module))


def _memory() -> float:
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _draws_that_fit(driver: Driver) -> int:
    options, position = driver.options, driver.target.position
    each = options.chains * (len(position) + 1) * position.element_size()
    fitting = math.inf if options.store else _memory() / (_COPIES * each)
    ends_itself = options.max_seconds or options.target_ess
    if options.draws > fitting and (not ends_itself or fitting < _LEAST_DRAWS):
        raise TargetError(
            f"{options.draws:,} draws of {options.chains} chains would take "
            f"{options.draws * each / 1e9:,.1f} GB, more than fits in memory. Ask for at most "
            f"{int(fitting):,} draws, or give store= a folder for them."
        )
    return int(min(options.draws, fitting))
