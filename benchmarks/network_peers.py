"""A network's posterior as the peers sample it: NumPyro's NUTS and BlackJAX's MCLMC."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from _grhmc_shared.prediction import Prediction

from . import peers
from .network_tasks import Task

_START_STEPS = 1000  # of Adam, for each chain's start, as `nn_models.fit` takes
_MCLMC_DRAWS, _PILOT_THIN = 400, 10


class Scaled:
    """A task as the peers see it: standardised as `nn_models.fit` does it, with its priors."""

    def __init__(self, task: Task) -> None:
        self.task, x = task, task.x.double()
        self.x, self.x_test = ((v - x.mean(0)) / x.std(0) for v in (x, task.x_test.double()))
        self.y = ((task.y - task.y.mean()) / task.y.std()).double()

    def outputs(self, members: Tensor) -> Tensor:
        """On the test rows. Each member is the weights, then the logarithm of the noise scale."""
        net, outputs = self.task.build().double(), []
        for member in members.double():
            vector_to_parameters(member[:-1], net.parameters())
            outputs.append(net(self.x_test).detach())
        return torch.stack(outputs)

    def scores(self, members: Tensor) -> dict[str, float]:
        stacked, rows, y = self.outputs(members), len(self.x_test), self.task.y.double()
        each = Normal(stacked[..., 0] * y.std() + y.mean(), members[:, -1:].exp() * y.std())
        return Prediction(lambda _: each, rows, rows).scores(self.task.y_test)

    def jax_density(self, double: bool = True) -> Any:
        xp, net = peers.jax_numpy(double), self.task.build()
        import jax  # noqa: PLC0415

        x, y = xp.asarray(self.x.numpy()), xp.asarray(self.y.numpy())

        def density(q: Any) -> Any:
            h, ends = x, np.cumsum([p.numel() for p in net.parameters()])
            parts = iter(xp.split(q, ends))
            for layer in net:
                if isinstance(layer, nn.Linear):
                    h = h @ next(parts).reshape(len(layer.weight), -1).T + next(parts)
                elif isinstance(layer, nn.ReLU):
                    h = jax.nn.relu(h)
            prior = q[-1] - xp.exp(q[-1]) - (q[:-1] ** 2).sum() / 2
            return prior - ((h[:, 0] - y) ** 2).sum() * xp.exp(-2 * q[-1]) / 2 - len(y) * q[-1]

        return density


def adam_starts(scaled: Scaled, density: Any, chains: int, seed: int) -> tuple[Any, float]:
    """Each chain's own run of Adam from fresh weights, and the seconds that took."""
    import jax  # noqa: PLC0415
    import optax  # noqa: PLC0415

    torch.manual_seed(seed)
    fresh = [parameters_to_vector(scaled.task.build().parameters()) for _ in range(chains)]
    points = jax.numpy.asarray([[*weights.tolist(), -1.0] for weights in fresh])
    adam = optax.adam(0.01)

    def descend(_: int, carried: Any) -> Any:
        update, state = adam.update(-jax.grad(density)(carried[0]), carried[1])
        return carried[0] + update, state

    def train(point: Any) -> Any:
        return jax.lax.fori_loop(0, _START_STEPS, descend, (point, adam.init(point)))[0]

    return peers.timed_map(train, points)


def nuts(density: Any, starts: np.ndarray, seed: int, seconds: float) -> tuple[Tensor, float]:
    """As many iterations as a pilot says will fit, half of them warm-up."""
    gradients = seconds / peers.gradient_seconds(density, starts[0]) / len(starts)
    depth = min(10, max(3, int(np.log2(gradients / 100))))  # so that at least 100 iterations fit
    count = max(20, int(gradients / 2**depth))
    draws, spent = peers.Nuts(density, starts[0], False, count // 2, depth).chains(
        starts, seed, count
    )
    return torch.tensor(draws[:, count // 2 :]), spent


def mclmc(
    density: Any, starts: Any, seed: int, seconds: float, energy_variance: float
) -> tuple[Tensor, float]:
    """As many steps as a pilot with one chain says will fit."""
    _, pilot = _mclmc_chains(density, starts[:1], seed, _PILOT_THIN, energy_variance)
    thin = max(1, round(_PILOT_THIN * seconds / pilot / len(starts)))
    return _mclmc_chains(density, starts, seed, thin, energy_variance)


def _mclmc_chains(
    density: Any, starts: Any, seed: int, thin: int, energy_variance: float
) -> tuple[Tensor, float]:
    """With its own tuner at its defaults, and its default integrator."""
    import blackjax  # noqa: PLC0415
    import jax  # noqa: PLC0415

    kernel = blackjax.mcmc.mclmc.build_kernel(blackjax.mcmc.integrators.isokinetic_mclachlan)

    def chain(given: Any) -> Any:
        first, tuning, running = jax.random.split(given[1], 3)
        state, tuned, _ = blackjax.mclmc_find_L_and_step_size(
            mclmc_kernel=kernel,
            logdensity_fn=density,
            num_steps=thin * _MCLMC_DRAWS,
            state=blackjax.mcmc.mclmc.init(given[0], density, first),
            rng_key=tuning,
            desired_energy_var=energy_variance,
        )
        settings = tuned.inverse_mass_matrix, tuned.L, tuned.step_size

        def step(state: Any, key: Any) -> Any:
            return kernel(key, state, density, *settings)[0], None

        def draw(state: Any, key: Any) -> Any:
            state, _ = jax.lax.scan(step, state, jax.random.split(key, thin))
            return state, state.position

        return jax.lax.scan(draw, state, jax.random.split(running, _MCLMC_DRAWS))[1]

    keys = jax.random.split(jax.random.key(seed), len(starts))
    draws, spent = peers.timed_map(chain, (jax.numpy.asarray(starts), keys))
    return torch.tensor(draws), spent
