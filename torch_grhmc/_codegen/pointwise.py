"""C++ formulas for pointwise operations."""

from collections.abc import Sequence
from typing import Any

import torch

from .values import Body, Index, Value, literal, scalar_type, shared_readings

_COMPARISONS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_CHEAP = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()},
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "where": "{0} ? {1} : {2}",
    "maximum": "larger({0}, {1})",
    "minimum": "smaller({0}, {1})",
    "sign": "({0} > 0) - ({0} < 0)",
    "sgn": "({0} > 0) - ({0} < 0)",
    "_to_copy": "{0}",
    "logical_not": "!{0}",
    "bitwise_not": "invert({0})",
    "bitwise_right_shift": "shifted({0}, {1})",
    **{
        f"{kind}_{name}": f"{{0}} {sign} {{1}}"
        for kind in ("logical", "bitwise")
        for name, sign in (("and", "&"), ("or", "|"), ("xor", "^"))
    },
}
_COSTLY = {
    "div": "{0} / {1}",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / m_sqrt({0})",
    "sigmoid": "1 / (1 + m_exp(-{0}))",
    "round": "m_rint({0})",
    **{f"special_{name}": f"m_{name}({{0}})" for name in ("erfcx", "ndtri")},
    **{
        name: f"m_{name}({{0}}, {{1}})"
        for name in "pow atan2 hypot fmod remainder floor_divide".split()
    },
    **{
        name: f"m_{name}({{0}})"
        for name in """sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos atan sinh
        cosh tanh asinh acosh atanh erf erfc erfinv lgamma digamma floor ceil trunc""".split()
    },
}
NAMES = frozenset(_CHEAP) | frozenset(_COSTLY)
COSTLY = 8  # a division or a function, in cheap operations: too many to do twice


# Every integer is held in 64 bits, so a narrower one has to be made to overflow.
_NARROW = {
    torch.uint8: "unsigned char",
    torch.int8: "signed char",
    torch.int16: "short",
    torch.int32: "int",
}


def _wrapped(expression: str, dtype: torch.dtype) -> str:
    return f"(i64)({_NARROW[dtype]})({expression})" if dtype in _NARROW else expression


def pointwise(name: str, args: Sequence[Any], shape: Sequence[int], dtype: torch.dtype) -> Value:
    values = [arg for arg in args if isinstance(arg, Value)]
    working = torch.bool if name.startswith("logical") else dtype
    if name in _COMPARISONS:
        like = [
            torch.empty((1,) * bool(a.shape), dtype=a.dtype) if isinstance(a, Value) else a
            for a in args
        ]
        working = torch.result_type(*like)

    def formula(body: Body, index: Index) -> str:
        operands = []
        for place, arg in enumerate(args):
            kind = torch.bool if name == "where" and place == 0 else working
            if not isinstance(arg, Value):
                operands.append(_wrapped(literal(arg, kind), kind))
            elif arg.dtype == kind:
                operands.append(body.element(arg, index))
            else:
                cast = f"({scalar_type(kind)}){body.element(arg, index)}"
                operands.append(_wrapped(cast, kind))
        expression = (_CHEAP.get(name) or _COSTLY[name]).format(*operands)
        return body.let(dtype, _wrapped(expression, dtype))

    result = Value(shape, dtype, formula, values, 1 if name in _CHEAP else COSTLY)
    result.readings = shared_readings(shape, values)
    return result


def filled(number: Any, shape: Sequence[int], dtype: torch.dtype) -> Value:
    return Value(shape, dtype, lambda body, index: literal(number, dtype))
