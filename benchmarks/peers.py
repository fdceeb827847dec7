"""NumPyro's and Pyro's NUTS, with their default adaptation, on a log density of a flat vector."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch


def jax_numpy(double: bool = True) -> Any:
    import jax  # noqa: PLC0415

    jax.config.update("jax_enable_x64", double)
    return jax.numpy


def timed_map(function: Callable[[Any], Any], rows: Any) -> tuple[np.ndarray, float]:
    """`function` of each row in turn, and the seconds that took once it was compiled."""
    import jax  # noqa: PLC0415

    compiled = jax.jit(lambda rows: jax.lax.map(function, rows)).lower(rows).compile()
    began = time.perf_counter()
    return np.asarray(compiled(rows)), time.perf_counter() - began


def gradient_seconds(density: Callable[[Any], Any], point: np.ndarray, count: int = 1000) -> float:
    import jax  # noqa: PLC0415

    def creep(q: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, z: z + 1e-12 * jax.grad(density)(z), q)

    return timed_map(creep, point[None])[1] / count


class Nuts:
    """NumPyro's kernel in one compiled loop, so that compiling is timed apart from running."""

    def __init__(
        self,
        density: Callable[[Any], Any],
        start: np.ndarray,
        dense: bool,
        warmup: int,
        depth: int = 10,
    ) -> None:
        import jax  # noqa: PLC0415
        from numpyro.infer import NUTS  # noqa: PLC0415

        began = time.perf_counter()
        kernel = NUTS(potential_fn=lambda q: -density(q), dense_mass=dense, max_tree_depth=depth)

        def advance(state: Any, _: None) -> Any:
            state = kernel.sample(state, (), {})
            return state, state.z

        self._start = lambda seed, q: kernel.init(
            jax.random.PRNGKey(seed), warmup, jax.numpy.asarray(q)
        )
        self._run = jax.jit(
            lambda state, count: jax.lax.scan(advance, state, length=count), static_argnums=1
        )
        self._example = self._start(0, start)
        self.compile_seconds = time.perf_counter() - began

    def chains(self, starts: np.ndarray, seed: int, count: int) -> tuple[np.ndarray, float]:
        """`count` iterations of each chain in turn, warm-up included, and the seconds they took."""
        began = time.perf_counter()
        run = self._run.lower(self._example, count).compile()
        states = [self._start(1000 * seed + chain, start) for chain, start in enumerate(starts)]
        self.compile_seconds += time.perf_counter() - began
        began = time.perf_counter()
        draws = np.stack([np.asarray(run(state)[1]) for state in states])
        return draws, time.perf_counter() - began


def pyro_chain(
    density: Callable[[Any], Any], start: np.ndarray, dense: bool, seed: int, count: int
) -> tuple[np.ndarray, float, float]:
    """`count` draws after as many of warm-up; the seconds to run, and to trace the density."""
    import pyro  # noqa: PLC0415

    pyro.set_rng_seed(seed)
    began = time.perf_counter()
    traced: Any = torch.jit.trace(lambda q: -density(q), torch.tensor(start), check_trace=False)
    kernel = pyro.infer.NUTS(potential_fn=lambda z: traced(z["q"]), full_mass=dense)
    run = pyro.infer.MCMC(
        kernel, count, count, initial_params={"q": torch.tensor(start)}, disable_progbar=True
    )
    ready = time.perf_counter()
    run.run()
    return run.get_samples()["q"][None].numpy(), time.perf_counter() - ready, ready - began
