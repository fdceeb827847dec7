"""Every named likelihood, with weights, an offset and censoring, against SciPy's families."""

import types

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from support import STANDARD_ERRORS, assert_means, seeded
from torch import nn

import nn_models
from nn_models._model.likelihoods import NAMED
from nn_models._model.likelihoods.mixture import least_noise
from nn_models._names import LIKELIHOODS
from nn_models._result.fit import inside
from nn_models._result.smaller import with_draws

pytestmark = pytest.mark.filterwarnings("ignore::torch_grhmc.SamplingWarning")
NUMBERS = np.array([0.3, 1.9, 1.1, 0.8, 1.4, 3.0])
COUNTS, LABELS = np.array([0.0, 3, 1, 2, 5, 2]), np.array([0.0, 1, 1, 1, 0, 1])
WEIGHTS, CENSORED = np.array([1, 2, 0.5, 1, 1, 1.5]), np.array([0, 1, 0, -1, 0, 1])
OFFSET = np.array([0.0, 0.4, -0.3, 0.2, 0.9, 0.5])
PROPOSALS = 40_000  # from the prior, for importance sampling


class Mixture:
    def __init__(self, out, p, is_scaled=False):
        shift, logit, spread = (out[..., 1 + 3 * at : 4 + 3 * at] for at in range(3))
        base, gains = p.log_base_scale[..., None], [p.gains[..., [at]] for at in range(3)]
        y = NUMBERS if is_scaled else NUMBERS - OFFSET
        least = float(least_noise(torch.tensor(np.repeat(y, [5, 9, 3, 5, 5, 7]))))
        scale = np.exp(base + p.log_ratios + 5 * np.tanh(gains[2] * spread / 5))
        place, shift = out[..., :1], np.exp(base) * p.shifts + gains[0] * shift
        if is_scaled:
            self.families = stats.t(8, np.exp(place) * (1 + shift), np.exp(place) * scale + least)
        else:
            self.families = stats.t(8, place + shift, scale + least)
        self.chances = special.softmax(p.logits + gains[1] * logit, -1)

    def __getattr__(self, name):
        own = getattr(self.families, name)
        return lambda *y: (self.chances * own(*(np.asarray(v)[..., None] for v in y))).sum(-1)

    def var(self):
        return (self.chances * (self.families.var() + self.families.mean() ** 2)).sum(
            -1
        ) - self.mean() ** 2


def shape_of(p):
    return 1 / (np.exp(2 * p.log_spread) + 1e-6)


def noise_of(out, p):
    return np.exp(p.log_base_scale + 5 * np.tanh(p.gain * out[..., 1] / 5)) + 1e-3


# y, the network's outputs, and the family from those and the likelihood's own parameters.
CASES = {
    "gaussian": (NUMBERS, 1, lambda o, p: stats.norm(o[..., 0], np.exp(p.log_sigma))),
    "student_t": (
        NUMBERS,
        1,
        lambda o, p: stats.t(2 + np.exp(p.log_extra_df), o[..., 0], np.exp(p.log_sigma)),
    ),
    "heteroscedastic": (
        NUMBERS,
        2,
        lambda o, p: stats.norm(o[..., 0], np.logaddexp(0, o[..., 1]) + 1e-3),
    ),
    "heteroscedastic_t": (
        NUMBERS,
        2,
        lambda o, p: stats.t(2 + np.exp(p.log_extra_df), o[..., 0], noise_of(o, p)),
    ),
    "mixture": (NUMBERS, 10, Mixture),
    "scaled_mixture": (NUMBERS, 10, lambda o, p: Mixture(o, p, is_scaled=True)),
    "lognormal": (
        NUMBERS,
        1,
        lambda o, p: stats.lognorm(np.exp(p.log_sigma), scale=np.exp(o[..., 0])),
    ),
    "gamma": (
        NUMBERS,
        1,
        lambda o, p: stats.gamma(shape_of(p), scale=np.exp(o[..., 0]) / shape_of(p)),
    ),
    "poisson": (COUNTS, 1, lambda o, p: stats.poisson(np.exp(o[..., 0]))),
    "negative_binomial": (
        COUNTS,
        1,
        lambda o, p: stats.nbinom(shape_of(p), 1 / (1 + np.exp(o[..., 0]) / shape_of(p))),
    ),
    "bernoulli": (LABELS, 1, lambda o, p: stats.bernoulli(special.expit(o[..., 0]))),
    "categorical": (LABELS, 2, lambda o, p: stats.bernoulli(special.softmax(o, -1)[..., 1])),
}


def from_the_prior(name, shape, random):
    if name in ("log_sigma", "log_base_scale", "log_spread"):
        return np.log(random.exponential(size=shape))
    if name == "log_extra_df":
        return np.log(random.gamma(2, 10, shape))
    return random.normal(size=shape) * (0.5 if name.startswith("gain") else 1)


def distribution_at(name, draws):
    """With the shape (draws, rows). The network's output is its bias."""
    out = draws["net.bias"][:, None] + np.eye(CASES[name][1])[0] * OFFSET[:, None]
    own = {key.removeprefix("likelihood."): values for key, values in draws.items()}
    del own["net.bias"]
    return CASES[name][2](out, types.SimpleNamespace(**own))


def chances_of(family, y, codes=CENSORED):
    if y is LABELS:
        return family.pmf(y)
    exact, above = (
        (family.pmf(y), family.sf(y - 1)) if y is COUNTS else (family.pdf(y), family.sf(y))
    )
    return np.choose(codes, [exact, above, family.cdf(y)], mode="wrap")


def test_every_likelihood_is_listed_and_tested():
    assert set(NAMED) == set(LIKELIHOODS) == set(CASES)


def fitted(name, codes=CENSORED, **options):
    """A fit, whose means have been compared with those of importance sampling, and its terms."""
    y, outputs, _ = CASES[name]
    net = nn.Linear(1, outputs)
    net.weight.requires_grad_(False).zero_()
    offset = np.column_stack([OFFSET, 0 * OFFSET]) if name == "categorical" else OFFSET
    censored = None if y is LABELS or not codes.any() else codes
    options |= {"weights": WEIGHTS, "offset": offset, "censored": censored, "standardize": False}
    fit = nn_models.fit(net, np.zeros((6, 1)), y, name, draws=200, seed=0, **options)

    random, shapes = np.random.default_rng(0), {n: v.shape[2:] for n, v in fit.posterior.items()}
    prior = {n: from_the_prior(n.split(".")[1], (PROPOSALS, *s), random) for n, s in shapes.items()}
    shares = (chances_of(distribution_at(name, prior), y, codes) ** WEIGHTS).prod(1)
    shares /= shares.sum()
    flat = np.column_stack([values.reshape(PROPOSALS, -1) for values in prior.values()])
    expected = shares @ flat
    error = np.sqrt(shares**2 @ (flat - expected) ** 2)
    drawn = torch.cat([fit.posterior[name].flatten(2) for name in shapes], 2)
    assert_means(drawn.reshape(4, -1, len(expected)), expected, error)
    return fit, net, offset, censored


@pytest.mark.quick(name="categorical")
@pytest.mark.parametrize("name", CASES)
def test_a_likelihood_on_mini_batches(name):
    """A mixture has 23 parameters and needs a long run. Without censored rows that is compiled."""
    if "mixture" in name:
        fitted(name, 0 * CENSORED, minibatch=3, epochs=20_000)
    else:
        fitted(name, minibatch=3, epochs=2000)


@pytest.mark.quick(name=["gaussian", "lognormal", "gamma", "poisson", "bernoulli"])
@pytest.mark.parametrize("name", CASES)
def test_a_likelihood(name, tmp_path):
    (fit, net, offset, censored), x, y = fitted(name, chains=4), np.zeros((6, 1)), CASES[name][0]
    assert fit.posterior.stats.compiled
    fit.save(tmp_path / "fit.pt")
    fit = nn_models.load(tmp_path / "fit.pt", net)
    family = distribution_at(name, {n: v.flatten(0, 1).numpy() for n, v in fit.posterior.items()})
    found, chances, data = fit.predict(x, offset), chances_of(family, y), fit.to_arviz()
    assert found.log_density(y, censored).numpy() == pytest.approx(np.log(chances.mean(0)), 1e-5)
    pointwise = data.log_likelihood["y"].to_numpy().reshape(800, 6)
    assert pointwise == pytest.approx(WEIGHTS * np.log(chances), abs=1e-3)
    before = data.prior["net.bias"].to_numpy()
    assert abs((before**2).mean() - 1) < STANDARD_ERRORS * (2 / before.size) ** 0.5
    mean, variance = family.mean().mean(0), family.var().mean(0) + family.mean().var(0)
    served = fit.to_module(32)(fit.encode(x, offset))
    few = nn_models.Fit(with_draws(inside(fit), 32)).predict(x, offset)
    expected = few.mean if y is LABELS else (few.mean, few.std)
    torch.testing.assert_close(served, expected, rtol=1e-3, atol=1e-5, check_dtype=False)
    assert found.mean.reshape(6, -1)[:, -1].numpy() == pytest.approx(mean)
    if y is LABELS:
        return
    assert found.std.numpy() == pytest.approx(variance**0.5)
    assert found.cdf(y).numpy() == pytest.approx(family.cdf(y).mean(0), abs=1e-5)
    for level in (0.01, 0.9):
        quantile = found.quantile(level).numpy()
        assert (family.cdf(quantile).mean(0) > level - 1e-5).all()
        assert (family.cdf(quantile - (y is COUNTS)).mean(0) < level + 1e-5).all()


@pytest.mark.quick(name="lognormal")
@pytest.mark.parametrize("name", ["lognormal", "gamma", "negative_binomial"])
def test_a_log_link_works_in_any_units(name):
    """Against the maximum of the likelihood, which many rows put at the truth."""
    random = np.random.default_rng(0)
    x, days = random.normal(size=(2000, 1)), random.uniform(100, 1000, 2000)
    mean = np.exp(0.5 * x[:, 0]) * days * (0.01 if name == "negative_binomial" else 1e7)
    ratio = (
        random.lognormal(-0.18, 0.6, 2000) if name == "lognormal" else random.gamma(3, 1 / 3, 2000)
    )
    y = random.poisson(mean * ratio) if name == "negative_binomial" else mean * ratio
    net = seeded(lambda: nn.Linear(1, 1))
    fit = nn_models.fit(net, x, y, name, offset=np.log(days), epochs=100, draws=100, seed=0)
    found = fit.predict(x[:200], np.log(days[:200]))
    assert ((found.mean - torch.tensor(mean[:200])).abs() < STANDARD_ERRORS * found.model_std).all()
    assert (found.model_std < 0.1 * found.mean).all()
    assert (found.interval(0.99)[0] >= 0).all()
    assert found.scores(y[:200])["coverage"] == pytest.approx(0.9, abs=STANDARD_ERRORS * 0.0212)

    one = fit.predict(x[:1], np.log(days[:1]))
    grid = np.arange(200.0) if name == "negative_binomial" else np.linspace(0, 20, 2001) * mean[0]
    below = fit.predict(np.repeat(x[:1], len(grid), 0), np.log(days[0])).cdf(grid).numpy()
    squares = (below - (grid >= grid[5])) ** 2
    exact = squares.sum() if name == "negative_binomial" else integrate.trapezoid(squares, grid)
    assert float(one.crps(grid[5])) == pytest.approx(exact, rel=0.02)
