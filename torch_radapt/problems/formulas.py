"""Reading a formula: text through a whitelist of syntax, never `eval`; or a number; or a torch callable."""

import ast
import functools
import inspect
import math
import numbers
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy
import torch
from sympy import Expr, S
from torch import Tensor

from ..errors import InputError, require_known
from .evaluation import ELEMENTARY, Scope
from .symbolic import Positive, Power, Select, number, opaque

LONGEST = 4000  # characters
DEEPEST = 20  # brackets, calls and powers within each other

Formula = str | float | Callable[..., Tensor]
CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}
TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "**2", "³": "**3"})

FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (2 if name == "atan2" else 1, getattr(sympy, name)) for name in ELEMENTARY},
    "sqrt": (1, lambda a: Power(a, S.Half)),
    "log10": (1, lambda a: sympy.log(a) / number(math.log(10))),
    "abs": (1, lambda a: Select(Positive(-a), -a, a)),
    "sign": (1, lambda a: Positive(a) - Positive(-a)),
    "min": (2, lambda a, b: Select(Positive(a - b), b, a)),
    "max": (2, lambda a, b: Select(Positive(a - b), a, b)),
    "where": (3, Select),
}
FUNCTIONS |= {"arc" + name[1:]: FUNCTIONS[name] for name in ("asin", "acos", "atan", "atan2")}
FUNCTIONS["ln"] = FUNCTIONS["log"]
OPERATORS: dict[type, Callable[..., Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: Power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda a: 1 - a,
    ast.And: operator.mul,
    ast.Or: lambda a, b: 1 - (1 - a) * (1 - b),
    ast.Gt: lambda a, b: Positive(a - b),
    ast.Lt: lambda a, b: Positive(b - a),
    ast.GtE: lambda a, b: 1 - Positive(b - a),
    ast.LtE: lambda a, b: 1 - Positive(a - b),
}


def parse(formula: object, names: Mapping[str, Expr], key: str) -> Expr:
    """A formula as a SymPy expression in `names`. Errors start with `key`."""
    try:
        if callable(formula):
            return _from_callable(formula, names)
        if isinstance(formula, numbers.Real) and not isinstance(formula, bool):
            return _finite(formula)
        if not isinstance(formula, str):
            raise InputError(f"expected a number or a formula, not {str(formula)[:40]}")
        if len(formula) > LONGEST:
            raise InputError(f"the formula is longer than {LONGEST} characters; shorten it or use a callable")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(formula.translate(TYPOGRAPHY).split()), mode="eval")
        return _convert(tree.body, {**CONSTANTS, **names}, 0)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{key}: the formula is nested too deeply; simplify it") from None
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise InputError(f"{key}: cannot read '{str(formula)[:60]}' ({reason}); write it like 2*sin(pi*x)") from None


def constant_value(formula: object, key: str) -> float:
    """A formula without names, such as `pi/2`, as a float."""
    if callable(formula):
        raise InputError(f"{key}: expected a number, not a callable")
    return float(parse(formula, {}, key))


def _finite(value: Any) -> Expr:
    if not abs(value) < 1e300:
        raise InputError("a number in it is not finite, or above 1e300")
    return number(value)


def _convert(node: ast.expr, names: Mapping[str, Expr], depth: int) -> Expr:
    if depth > DEEPEST:
        raise InputError(f"the formula is nested more than {DEEPEST} deep; simplify it")

    def inner(*children: ast.expr) -> list[Expr]:
        return [_convert(child, names, depth + 1) for child in children]

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _finite(value)
        case ast.Name(id=name):
            require_known("name", [name], names)
            return names[name]
        case ast.BinOp(op=op) if type(op) in OPERATORS:
            chain = []  # a + b + c leans left in the tree, but is not nested
            while isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
                chain.append(node)
                node = node.left
                if isinstance(chain[-1].op, ast.Pow):
                    break
            (result,) = inner(node)
            for link in reversed(chain):
                result = _apply(OPERATORS[type(link.op)], result, *inner(link.right))
            return result
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)](*inner(operand))
        case ast.BoolOp(op=op, values=values):
            return functools.reduce(OPERATORS[type(op)], inner(*values))
        case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in OPERATORS for op in ops):
            sides = inner(left, *others)
            return sympy.Mul(*(OPERATORS[type(op)](a, b) for op, a, b in zip(ops, sides, sides[1:])))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            require_known("function", [name], FUNCTIONS)
            count, function = FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
            return _apply(function, *inner(*arguments))
        case ast.Tuple():
            raise InputError("a comma stands outside a function call; write decimals with a point")
    raise InputError(f"'{ast.unparse(node)[:40]}' is not allowed; use numbers, names, + - * / **, < > and functions")


def _apply(function: Callable[..., Expr], *arguments: Expr) -> Expr:
    """Constants are folded and kept to the size of floats, so that no formula can make SymPy labour."""
    result = function(*arguments)
    if result.has(S.NaN, S.ComplexInfinity, S.Infinity, S.NegativeInfinity, S.ImaginaryUnit):
        raise InputError("a part of it is not a finite real number, as in 1/0 or log(-1)")
    if not result.free_symbols and not result.is_Rational:
        return _finite(float(Scope({}, torch.device("cpu"))(result)))
    long = [value for value in result.atoms(sympy.Rational) if max(abs(value.p), value.q).bit_length() > 200]
    return result.xreplace({value: _finite(value) for value in long})


def _from_callable(function: Callable[..., Any], names: Mapping[str, Expr]) -> Expr:
    """Arguments are passed by name, and derivatives come from autograd."""
    signature = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
    wanted = []
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            wanted = list(names)
        elif name in names or parameter.default is parameter.empty:
            require_known("argument", [name], names)
            wanted.append(name)

    def call(arguments: Sequence[Tensor]) -> Tensor:
        value = function(**dict(zip(wanted, arguments)))
        return torch.as_tensor(value, dtype=torch.float64, device=arguments[0].device)

    def jet(orders: tuple[int, ...], arguments: Sequence[Tensor]) -> Tensor:
        if not any(orders):
            return call(arguments)
        # The callable may hold tensors of its own that want gradients.
        tracked = torch.is_grad_enabled() and (any(a.requires_grad for a in arguments) or call(arguments).requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            points = [point.clone().requires_grad_() for point in torch.broadcast_tensors(*arguments)]
            value = call(points).expand_as(points[0])
            for point, order in zip(points, orders):
                for _ in range(order):
                    if not value.requires_grad:
                        return torch.zeros_like(point)
                    (value,) = torch.autograd.grad(value.sum(), point, create_graph=True, materialize_grads=True)
        return value if tracked else value.detach()

    return opaque(jet, [names[name] for name in wanted]) if wanted else _finite(float(function()))
