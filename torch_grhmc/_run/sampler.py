"""The sampler as an object that reads like a `torch.optim` optimiser."""

import contextlib
import signal
from collections.abc import Mapping
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .. import _storage
from .._errors import warn
from .._graph.devices import on_the_host
from .._options import Options, SamplerOptions, lists_options
from .._posterior.diagnostics import find_biases
from .._posterior.stats import Stats
from .._regions.target import sampled_parameters
from .checkpoint import Checkpoint
from .driver import Driver
from .monitoring import ProgressBar, deferred_signals, stop_for
from .ranks import launched_ranks
from .results import collect_stats

_CHECK_INTERVAL = 500  # draws


class GRHMC:
    """The exact sampler as an object, which gives one draw for each call of :meth:`step`.

    The data are read once, here, and later changes to the module are not seen. For a loop over
    batches, use :class:`MiniBatchGRHMC`.

    Args:
        target: A module whose ``forward`` returns an unnormalised log density.
        *args: The arguments of ``forward``.
        **options: Those of :func:`sample`, but for ``target_ess`` and ``store``. The default is one
            chain for each rank.

    Examples:
        >>> sampler = grhmc.GRHMC(target, *data, seed=0)
        >>> draws = [sampler.step()["alpha"] for _ in range(10)]
        >>> sampler.draws_taken
        10
    """

    @lists_options("chains")
    @on_the_host()
    def __init__(self, target: nn.Module, *args: Any, **options: Unpack[SamplerOptions]) -> None:
        defaults: dict[str, Any] = {"chains": launched_ranks(options.get("alone"))}
        if options.get("target_ess") or options.get("store"):
            raise ValueError("target_ess and store are for sample(); a loop keeps its own draws.")
        self._made_from: tuple[Any, ...] = target, args, dict(options)
        with torch.inference_mode(False):
            self._driver = Driver(target, args, Options.parse(defaults | dict(options)))
            self._parameters = sampled_parameters(target)
            self._checkpoint = Checkpoint(self._driver.options.checkpoint, self._driver.ranks)
            content = self._checkpoint.resume(self._driver.resume)
            self._draws: int = content.get("beside", {}).get("steps", 0)
        self._warned = False

    @property
    @on_the_host()
    def stats(self) -> Stats:
        """The work done so far by this rank's chains, and their tuning."""
        densities = self._driver.process.chains.draw_densities[:, : self._driver.filled, 0]
        return collect_stats(self._driver, densities, "")

    @property
    def draws_taken(self) -> int:
        """The calls of `step` so far, those before a checkpoint included."""
        return self._draws

    @on_the_host()
    def warmup(self) -> None:
        """Tune the sampler, unless that has been done. The first `step` calls this too."""
        driver = self._driver
        if driver.warmed_up:
            return
        bar = ProgressBar(driver.options.progress, driver.ranks)
        with contextlib.closing(bar), deferred_signals() as received:
            while not driver.warmed_up and not received:
                driver.warm_up_a_little()
                self._save(only_if_due=True)
                bar.show(driver.progress(0, 0))
            self._save()
        if received:
            raise stop_for(received[0])
        self._write(driver.process.parameters())

    @on_the_host()
    def step(self) -> dict[str, Tensor]:
        """Take one draw with every chain, and write the first chain's into the module.

        Returns the draws of all chains by name, each (chains, *shape).
        """
        self.warmup()
        driver = self._driver
        if driver.in_block and driver.process.chains.draws.shape[1] != 1:
            raise ValueError("This checkpoint was made by sample(); resume it with sample().")
        # Saved before the draw, so that a resumed loop never skips one that it has not seen.
        self._save(only_if_due=True)
        with deferred_signals() as received:
            while not driver.sample_a_little(1):
                if received:
                    self._save()
                    raise stop_for(received[0])
            self._draws += 1
            points = driver.process.chains.draws[:, 0].clone()
            self._write(points)
        if received:
            self._save()
            signal.raise_signal(received[0])
        if self._draws % _CHECK_INTERVAL == 0 and not self._warned:
            for problem in find_biases(self.stats):
                self._warned = True
                warn(problem)
        return driver.target.layout.values(points)

    @on_the_host()
    def state_dict(self) -> dict[str, Any]:
        """A copy of the whole state, in tensors and plain values, ready for `torch.save`."""
        return _storage.wrap(
            "sampler state", {"sampler": self._driver.state(), "steps": self._draws}
        )

    @on_the_host()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue exactly as the sampler that gave `state` would, whatever this one's seed."""
        content = _storage.unwrap("sampler state", dict(state), "The state")
        driver = self._driver
        driver.restore(content["sampler"], "The state")
        self._draws = content["steps"]
        if self._draws and not driver.in_block:
            self._write(driver.process.chains.draws[:, 0])

    def __getstate__(self) -> dict[str, Any]:
        """A copy traces its target again. It keeps no checkpoint, which is this sampler's file."""
        target, args, options = self._made_from
        made_from = target, args, options | {"checkpoint": None}
        return {"made_from": made_from, "state": self.state_dict()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        target, args, options = saved["made_from"]
        # The module now holds a draw, from which `init` would make other starts, or none.
        GRHMC.__init__(self, target, *args, **options | {"init": "auto"})
        self.load_state_dict(saved["state"])

    def _save(self, only_if_due: bool = False) -> None:
        self._checkpoint.save(lambda: self._driver.checkpoint({"steps": self._draws}), only_if_due)

    def _write(self, points: Tensor) -> None:
        with torch.no_grad():
            for name, value in self._driver.target.layout.values(points[0]).items():
                self._parameters[name].copy_(value)
