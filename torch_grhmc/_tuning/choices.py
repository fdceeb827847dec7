"""What `"auto"` makes of the integrator and of the kinks: at the start, and again in warm-up."""

import warnings

from torch.fx import Graph, Node

from .._engine.process import Process
from .._graph.nodes import ancestors, name_of
from .._options import Options
from .._regions.frozen import Frozen, frozen
from .._regions.target import Target
from .adapt import operations
from .rules import Totals

_FEW_KINKS = 1000  # with no more than this, they start exact
_BUSY = 0.85  # of steps end at a kink: an exact crossing costs a step, so they are then absorbed
_STRONG_KINKS = 100  # fewer, as in a prior, give off so much heat that exact crossings are safer
_KINKS_PER_PARAMETER = 10  # from here on they are weak, as those of single rows of data are
# Smaller densities are cheap at any speed, and the Runge-Kutta pairs follow their funnels better.
_NETWORK_SIZE = 64
_NETWORK_WORK = 100  # operations for each parameter, which count as much as a hidden layer
_PRODUCTS = frozenset("mm mv bmm addmm addmv baddbmm".split())
_ACTIVATIONS = frozenset(
    "relu leaky_relu _prelu_kernel hardtanh elu celu gelu silu mish softplus sigmoid tanh".split()
)
_MOSTLY_JUMPS = 0.5  # of steps: a higher order then gains nothing, and its events cost more
_LONG_DRAW = 100  # steps, from which a change of the pair repays compiling again


def first_method(target: Target, options: Options) -> tuple[str, bool]:
    """The integrator, and whether kinks are absorbed."""
    kinks = frozen(target, absorb=False).soft
    absorb = options.kinks == "absorb" or (options.kinks == "auto" and kinks > _FEW_KINKS)
    model = frozen(target, absorb=True)
    if options.integrator == "leapfrog":
        if not model.bits:
            return "leapfrog", True
        warnings.warn(
            f"The target has a jump or a wall{model.sites[-1].origin}, which the leapfrog cannot "
            "treat exactly. Running integrator='rkn43' instead.",
            stacklevel=4,
        )
        return "rkn43", absorb
    if options.integrator != "auto":
        return options.integrator, absorb
    size = target.layout.size
    weak_kinks = kinks > min(_FEW_KINKS, max(_STRONG_KINKS, _KINKS_PER_PARAMETER * size))
    if (weak_kinks or _is_network(target)) and _may_leap(model, options):
        return "leapfrog", True
    return "rkn43", absorb


def _is_network(target: Target) -> bool:
    size = target.layout.size
    if size < _NETWORK_SIZE:
        return False
    if target.unlowered is None or operations(target) >= _NETWORK_WORK * size:
        return True
    return _has_hidden_layer(target.unlowered)


def _has_hidden_layer(graph: Graph) -> bool:
    """Whether sampled weights multiply an activation of an earlier product."""
    factors: list[Node] = []
    for node in graph.nodes:
        pair = node.all_input_nodes[-2:]
        if name_of(node) in _PRODUCTS and all(factor.op != "get_attr" for factor in pair):
            factors += pair
    activations = [node for node in ancestors(factors) if name_of(node) in _ACTIVATIONS]
    return any(name_of(node) in _PRODUCTS for node in ancestors(activations))


def _may_leap(absorbed: Frozen, options: Options) -> bool:
    """A given tolerance is a Runge-Kutta pair's, and only a pair finds a jump in a quotient."""
    exact = absorbed.bits or absorbed.divisions or options.kinks == "exact"
    return options.integrator == "auto" and options.tolerance is None and not exact


def revise_method(process: Process, options: Options, totals: Totals) -> None:
    """Choose again, from what a window's steps met."""
    if process.leaps:
        return
    steps = float(totals["steps"].sum())
    events = float((totals["crossings"] + totals["reflections"]).sum())
    model, busy = process.model, events > _BUSY * steps
    if options.kinks == "auto" and busy and model.soft > _STRONG_KINKS and not model.has_jumps:
        process.set_kinks(absorb=True)
        if _may_leap(process.model, options):
            process.integrator = "leapfrog"
    if options.integrator == "auto" and options.tolerance is None and model.has_jumps:
        long = steps > _LONG_DRAW * process.chains.draws.shape[:2].numel()
        if long and events > _MOSTLY_JUMPS * steps:
            process.integrator = "rk32"
