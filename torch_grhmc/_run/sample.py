"""`sample`: warm up, draw, and judge the result."""

import contextlib
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import TargetError, warn
from .._options import Options
from .._posterior.diagnostics import find_problems
from .._posterior.posterior import Posterior
from .._posterior.stats import Stats
from .._trace.target import sampled_parameters
from .._tuning.warmup import most_rows
from .checkpoint import Checkpoint
from .driver import Driver
from .monitoring import ProgressBar, deferred_signals, stop_for
from .results import collect_stats

_LEAST_DRAWS = 8  # a time budget is overrun, if need be, for this many
_COPIES = 3  # of the draws, while they are joined or saved


def sample(target: nn.Module, *args: Any, **options: Any) -> Posterior:
    """Draw from the density whose logarithm is `target(*args)`. The module is left unchanged.

    The parameters with `requires_grad=True` are sampled. The usual options are `draws` and
    `warmup` (for each chain), `chains`, `seed`, `max_seconds`, `checkpoint` and `device`; all
    else is tuned. docs/interface.md lists every option.

    Raises `TargetError` for a fault of the target or its data. Gives a `SamplingWarning` for each
    sign that the draws cannot be trusted.
    """
    parsed = Options.parse(options)
    with torch.inference_mode(False):
        driver = Driver(target, args, parsed)
        draws, stats = _run(driver, _draws_that_fit(driver))
    if driver.ranks.size > 1:
        parts = driver.ranks.gather((draws, stats))
        count = min(part.shape[1] for part, _ in parts)
        draws = torch.cat([part[:, :count] for part, _ in parts])
        stats = Stats.join([part for _, part in parts], count)
    values = driver.target.layout.split(draws)
    posterior = Posterior(values, stats, target, sampled_parameters(target))
    if stats.stopped.startswith("SIG"):
        resume = " The same call resumes from the checkpoint." if parsed.checkpoint else ""
        warn(f"Interrupted: returning the first {draws.shape[1]} draws of each chain.{resume}")
    elif driver.ranks.rank == 0:
        for problem in find_problems(
            parsed.monitor(posterior) if parsed.monitor else None, values, stats
        ):
            warn(problem)
    return posterior


def _run(driver: Driver, wanted: int) -> tuple[Tensor, Stats]:
    s, checkpoint = driver.process.chains, Checkpoint(driver)
    blocks: dict[str, list[Tensor]] = {"draws": [], "draw_densities": []}
    blocks = checkpoint.resume().get("blocks", blocks)
    stored = sum(block.shape[1] for block in blocks["draws"])
    drawn, stopped = stored + driver.filled * (driver.warmed_up and driver.in_block), ""
    with contextlib.closing(ProgressBar(driver, wanted)) as bar, deferred_signals() as received:
        while drawn < wanted and not stopped:
            checkpoint.save({"blocks": blocks}, only_if_due=True)
            if not driver.warmed_up:
                driver.warm_up_a_little()
                if driver.warmed_up:
                    checkpoint.save({"blocks": blocks})
            elif driver.sample_a_little(min(wanted - stored, most_rows(driver.process))):
                for name, parts in blocks.items():
                    parts.append(s.tensors[name].to("cpu", copy=True))
                drawn = stored = stored + driver.filled
            else:
                drawn = stored + driver.filled
            bar.show(drawn)
            if received:
                stopped = received[0].name
            elif driver.seconds_left <= 0 and _LEAST_DRAWS <= drawn < wanted:
                stopped = "max_seconds"
        checkpoint.save({"blocks": blocks})
    if not drawn or (stopped == "SIGTERM" and driver.ranks.size > 1):
        raise stop_for(received[0])
    draws, densities = (
        torch.cat([*parts, s.tensors[name][:, : drawn - stored].cpu()], 1)[:, :wanted]
        for name, parts in blocks.items()
    )
    return draws, collect_stats(driver, densities[..., 0], stopped)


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
    fitting = _memory() / (_COPIES * each)
    if options.draws > fitting and (options.max_seconds is None or fitting < _LEAST_DRAWS):
        raise TargetError(
            f"{options.draws:,} draws of {options.chains} chains would take "
            f"{options.draws * each / 1e9:,.1f} GB, more than fits in memory. Ask for at most "
            f"{int(fitting):,} draws, or keep only what you need in a loop over GRHMC.step()."
        )
    return int(min(options.draws, fitting))
