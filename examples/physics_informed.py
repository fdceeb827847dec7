"""Recovers the rate k of u' = -k u from a few noisy values, with a network for u."""

import torch
from matplotlib import pyplot
from torch import nn

import torch_grhmc as grhmc


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.u = nn.Sequential(nn.Linear(1, 6), nn.Tanh(), nn.Linear(6, 1))
        self.log_rate = nn.Parameter(torch.zeros(()))

    def forward(self, seen_at, seen, times):
        times = times.clone().requires_grad_()
        u = self.u(times)
        (slope,) = torch.autograd.grad(u.sum(), times, create_graph=True)
        equation = ((slope + self.log_rate.exp() * u) / 0.05).square().sum()
        data = ((self.u(seen_at) - seen) / 0.05).square().sum()
        return -(equation + data + sum(p.square().sum() for p in self.parameters())) / 2


torch.manual_seed(0)
seen_at, times = torch.linspace(0, 1, 8)[:, None], torch.linspace(0, 3, 30)[:, None]
seen = (-1.5 * seen_at).exp() + 0.05 * torch.randn_like(seen_at)
model = Decay()


def monitor(posterior):  # the weights differ from chain to chain; these do not
    return {"rate": posterior["log_rate"].exp(), "u": posterior.predict(model.u, times[::10])}


# So small a network would get a Runge-Kutta integrator, which is several times slower on it.
options = {"integrator": "leapfrog", "monitor": monitor, "target_ess": 400}
posterior = grhmc.sample(model, seen_at, seen, times, seed=0, **options)
rates = posterior["log_rate"].exp().flatten()
print(f"rate: {rates.mean():.2f} +- {rates.std():.2f} (true 1.5)")

curves = posterior.predict(model.u, times).flatten(0, 1)[..., 0]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained")
band = curves.quantile(0.05, 0), curves.quantile(0.95, 0)
left.fill_between(times[:, 0], *band, alpha=0.4, label="90% interval")
left.plot(times, (-1.5 * times).exp(), color="C3", label="true solution")
left.plot(seen_at, seen, ".", color="0.2", label="data")
left.set(xlabel="t", ylabel="u")
left.legend()
right.hist(rates, bins=40, density=True)
right.axvline(1.5, color="C3")
right.set(xlabel="rate k (the line is the truth)", yticks=[])
figure.savefig("physics_informed.png", dpi=110)
