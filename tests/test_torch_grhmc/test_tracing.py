"""Regions and frozen densities from plain PyTorch."""

import math

import pytest
import torch
from examples_to_trace import (
    AWKWARD_ARGS,
    JUMPS,
    KINKS,
    OPERATIONS,
    Awkward,
    assert_frozen_matches,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import OF_A_NEW_TORCH, Density, randn, seeded
from torch import distributions as dist
from torch.nn import functional as F

import torch_grhmc as grhmc
from torch_grhmc._graph import catalogue
from torch_grhmc._graph.internals import op_name, written_arguments
from torch_grhmc._graph.nodes import run
from torch_grhmc._regions import layers
from torch_grhmc._regions.frozen import Frozen
from torch_grhmc._regions.lowering import LOWERED
from torch_grhmc._regions.target import trace


def composed(names):
    def density(q):
        x = q
        for name in names:
            x = OPERATIONS[name](x) + 0.37 * q.flip(0)
        return -x.square().sum()

    return density


@pytest.mark.parametrize("name", KINKS | JUMPS)
def test_each_operation_is_lowered(name):
    module = Density(composed([name]), randn(4, seed=1))
    assert_frozen_matches(module)
    kinds = {row.kind for row in grhmc.explain(module)}
    assert kinds == {"kink"} if name in KINKS else "jump" in kinds


@settings(max_examples=60)
@given(st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=5), st.integers(0, 999))
def test_random_compositions(names, seed):
    assert_frozen_matches(Density(composed(names), randn(4, seed=seed)))


def test_a_frozen_region_continues_smoothly():
    model = Frozen(trace(Density(lambda q: q.relu().sum(), [1.0]), ()), absorb=False)
    value, gradient = run(model.gradient, [torch.tensor([-2.0]).double(), torch.ones(1).double()])
    assert (float(value), float(gradient)) == (-2, 1)


def test_an_unselected_branch_may_be_nan():
    target = trace(
        Density(lambda q: torch.where(q > 0, q.sqrt() * q.log(), q).sum(), [-1.0, 1.0]), ()
    )
    model = Frozen(target, absorb=False)
    bits = run(model.locate, [target.position])[1]
    assert run(model.gradient, [target.position, bits])[1].tolist() == [1, 1]


def test_awkward_module():
    assert_frozen_matches(seeded(Awkward).eval(), *AWKWARD_ARGS)


def test_signs_by_module_name():
    module = seeded(Awkward).eval()
    seen = []
    module.act.register_forward_pre_hook(lambda _, args: seen.append(args[0] > 0))
    module(*AWKWARD_ARGS)
    signs = grhmc.region(module, *AWKWARD_ARGS).signs
    assert list(signs) == ["act", "act#2", "abs"]
    assert torch.equal(signs["act"], seen[0])
    assert torch.equal(signs["act#2"], seen[1])


def test_region_id_is_equal_exactly_when_the_signs_are():
    ids = [
        grhmc.region(Density(lambda q: -q.abs().sum(), q)).id
        for q in ([1.0, -1], [2.0, -3], [1.0, 1])
    ]
    assert ids[0] == ids[1] != ids[2]
    assert len(set(ids)) == 2


@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
def test_embedding_bags(mode):
    tokens, starts = torch.tensor([0, 2, 1, 1, 2]), torch.tensor([0, 3, 3])

    def density(q):
        return F.embedding_bag(tokens, q, starts, mode=mode, padding_idx=0).sin().sum()

    assert_frozen_matches(Density(density, randn(3, 2, seed=0)))


def test_writing_at_a_sampled_index():
    def density(q):
        table = torch.ones(3, 2, dtype=q.dtype)
        table[q[0].floor().long()] = q[1]
        return (table * torch.arange(6).reshape(3, 2)).sum()

    assert_frozen_matches(Density(density, [1.5, 0.3]))


def test_recursion_written_in_place():
    def density(q):
        path = torch.zeros(6, dtype=torch.float64)
        for t in range(1, 6):
            path[t] = 0.5 * path[t - 1].clone().abs() + q[t - 1]
        return -path.square().sum()

    assert_frozen_matches(Density(density, randn(5, seed=2)))


def test_detach_and_custom_backward_do_not_bend_the_gradient():
    class Wrong(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x * 3)
        backward = staticmethod(lambda ctx, g: g)

    target = trace(Density(lambda q: (Wrong.apply(q) + q.detach() + q.data).sum(), 1), ())
    assert float(run(Frozen(target, False).gradient, [target.position, torch.zeros(0)])[1]) == 5


def test_what_needs_no_sampled_parameter_is_computed_once():
    module = Density(lambda q, x: -(q * (x @ x.T).relu().exp().sum()).square().sum(), 1)
    graph = trace(module, (randn(3, 3, seed=0),)).graph
    assert not {"mm", "exp"} & {op_name(node.target) for node in graph.nodes}


def test_explain_names_kinds_counts_and_lines():
    def density(q):
        kinked = q.relu().sum() + q.max()
        jumping = (q[:2] > 1).sum()
        return kinked + jumping + dist.Exponential(1.0).log_prob(q[0])

    table = grhmc.explain(Density(density, [1.0, 2.0, 3.0]))
    found = [(row.kind, row.surfaces) for row in table]
    assert found == [("kink", 3), ("error control", 1), ("jump", 2), ("wall", 1)]
    assert "test_tracing.py" in str(table)
    assert "jumping = (q[:2] > 1).sum()" in str(table)


def test_constraints_that_always_hold_make_no_wall():
    def density(q):
        classes = dist.Categorical(logits=q).log_prob(torch.tensor(1))
        return (
            classes
            + dist.Normal(q[0], F.softplus(q[1]) + q[2].exp()).log_prob(torch.zeros(9)).sum()
        )

    assert not grhmc.explain(Density(density, 3))


@pytest.mark.parametrize("validate", [None, False])
@pytest.mark.parametrize(
    "density",
    [
        lambda q, v: dist.Exponential(1.0, validate_args=v).log_prob(q),
        lambda q, v: dist.LogNormal(0.0, 1.0, validate_args=v).log_prob(q),
        lambda q, v: dist.Normal(0.0, q, validate_args=v).cdf(torch.ones(1)),
        lambda q, v: dist.Uniform(-9.0, q, validate_args=v).log_prob(torch.tensor(0.5)),
        lambda q, v: dist.Bernoulli(q / 2, validate_args=v).log_prob(torch.ones(1)),
        lambda q, v: dist.Independent(dist.HalfNormal(torch.ones(1), validate_args=v), 1).log_prob(
            q
        ),
    ],
)
def test_supports_are_walls(density, validate):
    target = trace(Density(density, [1.0]), (validate,))
    assert target.log_density(torch.ones(1).double()).isfinite()
    assert target.log_density(-torch.ones(1).double()) == -math.inf


def test_a_failed_cholesky_factorisation_is_nan():
    def density(q):
        return torch.linalg.cholesky(torch.eye(2) + q * (1 - torch.eye(2))).diagonal().sum()

    assert trace(Density(density, 1), ()).log_density(torch.tensor([2.0]).double()).isnan()


def primitive_operations():
    """The functional ATen operations that can appear in a trace."""
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = name.partition("::")
        if namespace == "aten" and not has_kernel(name, "CompositeImplicitAutograd"):
            packet, _, overload = rest.partition(".")
            op = getattr(getattr(torch.ops.aten, packet), overload or "default")
            if not written_arguments(op):
                yield op


@OF_A_NEW_TORCH
def test_every_pointwise_reduction_sorting_and_indexing_operation_has_a_class():
    words = (
        "sort topk kth median index gather scatter take _put search bucket unique nonzero masked"
    )
    internal = ("backward", "batch_norm", "sparse", "nested", "_foreach", "_impl")
    classed = {
        *catalogue.SMOOTH,
        *catalogue.CONTINUOUS,
        *catalogue.REFUSED,
        *LOWERED,
        *layers.REWRITES,
    }
    audited = {
        op_name(op)
        for op in primitive_operations()
        if {torch.Tag.pointwise, torch.Tag.reduction} & set(op.tags)
        or any(word in op_name(op) for word in words.split())
    }
    assert len(audited) > 150
    assert not {name for name in audited - classed if not any(word in name for word in internal)}


def test_the_classes_do_not_overlap():
    assert not catalogue.SMOOTH & catalogue.CONTINUOUS
    assert not (catalogue.SMOOTH | catalogue.CONTINUOUS | set(LOWERED)) & set(catalogue.REFUSED)


def test_torchs_check_of_a_variance_becomes_a_wall():
    module = Density(lambda q: -F.gaussian_nll_loss(q[:1], torch.zeros(1), q[1:]), [0.0, 1.0])
    assert "wall" in {row.kind for row in grhmc.explain(module)}
