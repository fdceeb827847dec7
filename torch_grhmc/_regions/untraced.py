"""`trace=False`: graphs whose one node calls the module, with plain autograd."""

import math
import operator
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._errors import TargetError, first_line
from .reference import Reference


def opaque_graph(reference: Reference, start: Tensor) -> Graph:
    """The parameters -> the log density."""
    _check_call(reference, start)

    def module(*parts: Tensor) -> Tensor:
        point = torch.cat([part.reshape(-1) for part in parts])
        return reference(point.double())[0].to(point)

    graph = Graph()
    inputs = [graph.placeholder(f"input_{at}") for at in range(len(reference.parameters))]
    graph.output(graph.call_function(module, tuple(inputs)))
    return graph


def opaque_gradient(reference: Reference) -> Graph:
    """(position, bits) -> (log density, its gradient). It is marked so as never to be batched."""

    def module_and_gradient(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = reference(point.double(), gradient=True)
        return value.to(point), (point * math.nan if gradient is None else gradient.to(point))

    graph = Graph()
    position, _ = graph.placeholder("position"), graph.placeholder("bits")
    both = graph.call_function(module_and_gradient, (position,))
    both.meta["opaque"] = True
    graph.output([graph.call_function(operator.getitem, (both, at)) for at in range(2)])
    return graph


def _check_call(reference: Reference, start: Tensor) -> None:
    """Later, an error in the module only rejects a step. So here is where it must be shown."""
    results: list[Any] = []
    for reference.widens in (False, True):
        try:
            results = [reference.evaluate(start, True, reference.widens) for _ in range(2)]
            break
        except ValueError:
            return  # a start outside the support; the search for a better one will tell
        except Exception as error:
            if reference.widens:
                raise TargetError(
                    f"The target could not be called and differentiated: {type(error).__name__}: "
                    f"{first_line(error)}. Check that target(*args) returns a scalar tensor, and "
                    "that its backward() runs."
                ) from error
    if not torch.isclose(results[0][0], results[1][0], 1e-9, 1e-9, equal_nan=True):
        raise TargetError(
            "The target gave two values for the same parameters, so it is not one fixed density. "
            "Call .eval() on it to switch Dropout off, and pass any other noise in as data."
        )
