"""The integrator: order of convergence, events, and the boundary rule."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known_targets import TARGETS
from scipy.integrate import solve_ivp
from support import Density, circle_density, max_model

import nn_models
import torch_grhmc as grhmc
from torch_grhmc._dynamics.crossings import first_crossing, lower_bound


def reference(module, args, momentum, duration):
    """SciPy on the module's own gradient. Its error control finds the kinks."""
    parameters = list(module.parameters())
    start = torch.nn.utils.parameters_to_vector(parameters).detach().clone()

    def field(_, z):
        torch.nn.utils.vector_to_parameters(torch.tensor(z[: len(start)]), parameters)
        slopes = torch.autograd.grad(module(*args), parameters)
        return np.concatenate([z[len(start) :], *(slope.reshape(-1) for slope in slopes)])

    state = np.concatenate([start, momentum])
    end = solve_ivp(field, (0, duration), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    torch.nn.utils.vector_to_parameters(start, parameters)
    return end


def final_state(module, args, momentum, **options):
    sizes = {name: p.numel() for name, p in module.named_parameters()}
    parts = torch.tensor(momentum, dtype=torch.float64).split(list(sizes.values()))
    by_name = {
        n: part.reshape(module.get_parameter(n).shape) for n, part in zip(sizes, parts, strict=True)
    }
    end = grhmc.trajectory(module, *args, momentum=by_name, **options)
    return torch.cat([v.reshape(-1) for v in (*end.position.values(), *end.momentum.values())]), end


def fitted_order(module, args, momentum, duration, step_sizes, **options):
    exact, errors = reference(module, args, momentum, duration), []
    for h in step_sizes:
        state, end = final_state(module, args, momentum, duration=duration, step_size=h, **options)
        errors.append(np.linalg.norm(state.numpy() - exact))
    return np.polyfit(np.log(step_sizes), np.log(errors), 1)[0], end


@pytest.mark.quick(c=1.0, integrator="rkn43")
@pytest.mark.quick(c=10.0, integrator="rk32")
@pytest.mark.parametrize(("integrator", "order"), [("rk32", 3), ("rkn43", 4)])
@pytest.mark.parametrize(("c", "duration"), [(0.1, 1.0), (1.0, 1.0), (10.0, 0.75)])
def test_order_through_a_kink(c, duration, integrator, order):
    module = Density(max_model, [-0.5, 1.0])
    sizes = np.geomspace(0.04, 0.005, 6) * (1 if order == 3 else 5 / max(c, 1) ** 0.7)
    found, end = fitted_order(module, (c,), [1.0, -0.25], duration, sizes, integrator=integrator)
    assert [event.kind for event in end.events] == ["kink"]
    assert order - 0.3 < found < order + 0.7


def test_order_is_lost_when_kinks_are_absorbed():
    module, sizes = Density(max_model, [-0.5, 1.0]), np.geomspace(0.04, 0.005, 6)
    assert fitted_order(module, (1.0,), [1.0, -0.25], 1.0, sizes, kinks="absorb")[0] < 2


@pytest.mark.slow
def test_order_on_the_papers_network():
    data, sizes = nn_models.simulate(), np.geomspace(2e-3, 4e-4, 4)
    found, end = fitted_order(
        nn_models.TwoNeuron(), data, [0.1, -0.1] * 5, 0.5, sizes, compile=True
    )
    assert end.events
    assert 2.7 < found < 3.4


def test_adaptive_steps_meet_the_tolerance():
    module = Density(max_model, [-0.5, 1.0])
    state, _ = final_state(module, (3.0,), [1.0, -0.25], duration=2.0, tolerance=1e-7)
    assert np.abs(state.numpy() - reference(module, (3.0,), [1.0, -0.25], 2.0)).max() < 1e-5


@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
def test_two_crossings_within_one_step(integrator):
    module = Density(lambda q: (q - 0.5 * q.relu()).sum() * -1.0, [-0.02])
    end = grhmc.trajectory(
        module, momentum={"q": [0.3]}, duration=1.0, step_size=1.0, integrator=integrator
    )
    speed = math.sqrt(0.05)
    assert [event.time for event in end.events] == pytest.approx([0.3 - speed, 0.3 + 3 * speed])


def test_coincident_kinks_are_one_event():
    module = Density(lambda q: -(q * torch.tensor([1.0, 1.0, 3.0])).abs().sum(), [0.1])
    end = grhmc.trajectory(module, momentum={"q": [0.0]}, duration=0.3)
    assert [event.time for event in end.events] == pytest.approx([0.2])
    assert float(end.momentum["q"]) == pytest.approx(-0.5)


def test_refraction_follows_the_formula():
    module = Density(lambda q: torch.where(q[0] + q[1] > 1, -0.25, 0.0) + 0 * q[0], 2)
    end = grhmc.trajectory(module, momentum={"q": [2.0, 0.0]}, duration=1.0)
    change = (math.sqrt(2 - 0.5) - math.sqrt(2)) / math.sqrt(2)
    assert end.momentum["q"].tolist() == pytest.approx([2 + change, change])
    assert [event.kind for event in end.events] == ["refraction"]


@pytest.mark.quick(integrator="rkn43")
@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
@pytest.mark.parametrize(
    ("function", "start", "momentum"),
    [
        (circle_density, [0.5, 0.1], [1.9, 1.2]),
        (circle_density, [0.95, 0.02], [0.05, 2.0]),
        (TARGETS["narrow_wedge"]().module.function, [0.5, 0.0], [-1.0, 0.02]),
    ],
)
def test_energy_is_kept_and_the_path_reverses(function, start, momentum, integrator):
    options = {"duration": 2.0, "integrator": integrator, "compile": True}
    out = grhmc.trajectory(Density(function, start), momentum={"q": momentum}, **options)
    assert out.events
    assert (out.energies - out.energies[0]).abs().max() < 1e-6
    turned = {"q": -out.momentum["q"]}
    back = grhmc.trajectory(Density(function, out.position["q"]), momentum=turned, **options)
    assert back.position["q"].tolist() == pytest.approx(start, abs=1e-4)


@pytest.mark.parametrize("integrator", ["rk32", "rkn43"])
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.brief
def test_each_kind_of_event_is_named(compile, integrator):
    def density(q):
        steps = torch.where(q.square().sum() < 1, 0.0, -0.1) - 0.1 * (q[0] - 1.5).abs()
        return torch.where(q[0] < 2, steps, -math.inf)

    end = grhmc.trajectory(
        Density(density, 2),
        momentum={"q": [2.0, 0.0]},
        duration=1.4,
        integrator=integrator,
        compile=compile,
    )
    assert [event.kind for event in end.events] == ["refraction", "kink", "reflection", "kink"]


def test_a_path_of_many_steps_lasts_its_duration():
    module = Density(lambda q: -q.square().sum() / 2, 1)
    end = grhmc.trajectory(module, momentum={"q": 1.0}, duration=3.0, step_size=1e-3, compile=True)
    assert float(end.position["q"]) == pytest.approx(math.sin(3), abs=1e-8)


@pytest.mark.parametrize(
    ("reflection", "kept"), [("deterministic", 2), ("sparse", 1), ("randomized", 0)]
)
def test_what_each_reflection_keeps(reflection, kept):
    module = Density(lambda q: torch.where(q[0] + q[1] < 1, 0 * q[2], -math.inf), 3)
    end = grhmc.trajectory(
        module, momentum={"q": [2.0, 0.0, 0.5]}, duration=0.6, reflection=reflection
    )
    a, b, c = end.momentum["q"].tolist()
    assert a + b == pytest.approx(-2)
    assert (a - b == pytest.approx(2)) + (c == pytest.approx(0.5)) == kept


@settings(max_examples=400)
@given(st.floats(1e-3, 2), *[st.floats(-8, 8)] * 3)
def test_first_crossing_is_the_first_root(f0, d0, f1, d1):
    cubic = np.polynomial.Polynomial([f0, d0, 3 * (f1 - f0) - 2 * d0 - d1, 2 * (f0 - f1) + d0 + d1])
    ends = torch.tensor([f0, d0, f1, d1], dtype=torch.float64)
    found = float(first_crossing(*ends))
    assert cubic(np.linspace(0, min(found, 1), 500)).min() > -1e-9
    if found <= 1:
        assert abs(cubic(found)) < 1e-9
        assert lower_bound(*ends) < 1e-12


def test_a_leapfrog_path_is_of_second_order():
    def end(h):
        options = {"momentum": {"q": [0.5]}, "duration": 8.0, "integrator": "leapfrog"}
        return grhmc.trajectory(
            Density(lambda q: -q.square().sum() / 2, [1.0]), step_size=h, **options
        )

    exact = math.cos(8) + 0.5 * math.sin(8)
    coarse, fine = (abs(float(end(h).position["q"]) - exact) for h in (0.2, 0.1))
    assert coarse / fine == pytest.approx(4, rel=0.05)
    assert end(0.2).energies.std() < 0.2**2 / 8
