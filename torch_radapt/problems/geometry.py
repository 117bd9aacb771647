"""The fixed map X from the box to the physical domain: the identity, formulas, or one NURBS patch."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from scipy.interpolate import BSpline
from sympy import Expr, Matrix, S
from torch import Tensor

from ..errors import InputError, require_count, require_known
from ..splines.quadrature import powers
from .box import Box
from .files import mapping, sequence
from .formulas import constant_value, parse
from .symbolic import Jet, Power, opaque

PATCH_KEYS = ("degrees", "knots", "control_points", "weights")


class Geometry:
    """`positions` by physical name, the `jacobian`, its `determinant`, and the `metric` JᵀJ."""

    def __init__(self, statement: object, box: Box, names: Mapping[str, Expr]) -> None:
        statement = mapping(statement, "geometry")
        statement = mapping(statement["nurbs"], "geometry.nurbs") if "nurbs" in statement else statement
        self.curved = bool(statement)
        if any(key in statement for key in PATCH_KEYS):
            self.positions = _patch(statement, box)
        elif statement:
            self.positions = {name: parse(value, names, f"geometry.{name}") for name, value in statement.items()}
        else:
            self.positions = dict(zip(box.names, box.axes))
        if len(self.positions) != len(box.axes):
            raise InputError(f"geometry needs {len(box.axes)} formulas, one for each physical coordinate")
        for name, position in self.positions.items():
            if names.get(name, position) != position:
                raise InputError(f"geometry: '{name}' is an axis or a parameter already; rename it, say to u or v")
        self.jacobian = Matrix(list(self.positions.values())).jacobian(box.axes)
        self.determinant = _tidy(self.jacobian.det(method="laplace"))
        self.metric = (self.jacobian.T * self.jacobian).applyfunc(_tidy)
        self._cofactors = self.metric.adjugate(method="laplace") if len(box.axes) > 1 else Matrix([[1]])
        self.inverse_metric = self._cofactors / self.determinant**2
        adjugate = self.jacobian.adjugate(method="laplace") if len(box.axes) > 1 else Matrix([[1]])
        self.inverse = adjugate / self.determinant

    def area(self, axis: int) -> Expr:
        """Physical over box measure, on a face across `axis`."""
        return S.One if self._cofactors[axis, axis] == 1 else Power(self._cofactors[axis, axis], S.Half)


def _tidy(expression: Expr) -> Expr:
    """Use sin² + cos² = 1, which makes the metric of polar and spherical maps separable."""
    if not expression.has(sympy.sin) or expression.count_ops() > 60:
        return expression
    if any(power.exp.is_Integer and abs(power.exp) > 2 for power in expression.atoms(sympy.Pow)):
        return expression
    expanded = expression.expand(power_exp=False, log=False)
    squares = {sine**2: 1 - sympy.cos(sine.args[0]) ** 2 for sine in expanded.atoms(sympy.sin)}
    return min(expression, expanded.xreplace(squares).expand(power_exp=False, log=False), key=sympy.count_ops)


def patch_domain(statement: object, domain: object) -> object:
    """`domain` with a NURBS patch's inner knots added as interfaces; the knots are scaled to each axis."""
    patch = mapping(statement, "geometry")
    patch = mapping(patch.get("nurbs", patch), "geometry.nurbs")
    if "knots" not in patch:
        return domain
    count = len(sequence(patch["knots"], "geometry.knots"))
    box = Box(domain if domain is not None else dict.fromkeys("uvw"[:count], (0, 1)))
    knots = _knots(patch, box)
    return {
        name: sorted({*lines, *(k for k in vector.tolist() if np.abs(np.array(lines) - k).min() > inset)})
        for name, lines, vector, inset in zip(box.names, box.lines, knots, box.insets)
    }


def _array(values: object, key: str) -> np.ndarray:
    def read(value: Any) -> Any:
        return [read(item) for item in sequence(value, key)] if np.ndim(value) else constant_value(value, key)

    try:
        return np.array(read(values), float)
    except ValueError as error:
        raise error if isinstance(error, InputError) else InputError(f"{key}: its rows differ in length") from None


def _knots(patch: Mapping[str, Any], box: Box) -> list[np.ndarray]:
    vectors = [_array(v, "geometry.knots") for v in sequence(patch.get("knots"), "geometry.knots", len(box.axes))]
    if any(v.ndim != 1 or len(v) < 4 or (np.diff(v) < 0).any() or v[0] == v[-1] for v in vectors):
        raise InputError("geometry.knots needs a rising, open knot vector for each axis, such as [0, 0, 1, 1]")
    return [np.interp(v, v[[0, -1]], (lines[0], lines[-1])) for v, lines in zip(vectors, box.lines)]


def _patch(patch: Mapping[str, Any], box: Box) -> dict[str, Expr]:
    require_known("key in geometry", patch, PATCH_KEYS)
    dimension, knots = len(box.axes), _knots(patch, box)
    stated = sequence(patch.get("degrees"), "geometry.degrees", dimension)
    degrees = [require_count("geometry.degrees", degree, 1, 10) for degree in stated]
    for vector, degree in zip(knots, degrees):
        repeats = np.unique(vector, return_counts=True)[1]
        if repeats[0] != degree + 1 or repeats[-1] != degree + 1 or (repeats[1:-1] > degree).any():
            raise InputError("geometry.knots: repeat each end degree + 1 times, and no inner knot as often")
    shape = tuple(len(vector) - degree - 1 for vector, degree in zip(knots, degrees))
    points = _array(patch.get("control_points"), "geometry.control_points")
    weights = _array(patch["weights"], "geometry.weights") if "weights" in patch else np.ones(shape)
    flat = (int(np.prod(shape)),)
    if points.shape not in ((*shape, dimension), (*flat, dimension)) or weights.shape not in (shape, flat):
        raise InputError(f"geometry: these knots need control_points {[*shape, dimension]} and weights {list(shape)}")
    if (weights <= 0).any():
        raise InputError("geometry.weights must be above 0")
    points, weights = points.reshape(*shape, dimension), weights.reshape(shape)
    total = opaque(_spline(knots, degrees, weights), box.axes) if "weights" in patch else S.One
    return {
        name: opaque(_spline(knots, degrees, weights * points[..., index]), box.axes) / total
        for index, name in enumerate("xyz"[:dimension])
    }


def _spline(knots: Sequence[np.ndarray], degrees: Sequence[int], coefficients: np.ndarray) -> Jet:
    @functools.cache
    def taylor(axis: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        starts, degree = np.unique(knots[axis])[:-1], degrees[axis]
        basis = BSpline(knots[axis], np.eye(coefficients.shape[axis]), degree)
        factorials = np.cumprod([1, *range(1, degree + 1)])
        return starts, np.stack([basis(starts, nu=order + k) / factorials[k] for k in range(degree + 1)], 1)

    def jet(orders: tuple[int, ...], arguments: Sequence[Tensor]) -> Tensor:
        device = arguments[0].device
        result = torch.tensor(coefficients, device=device)
        for axis, (order, x) in enumerate(zip(orders, arguments)):
            starts, table = (torch.tensor(part, device=device) for part in taylor(axis, order))
            span = torch.bucketize(x.detach().contiguous(), starts[1:], right=True)
            values = (powers(x - starts[span], degrees[axis]).movedim(0, -1)[..., None] * table[span]).sum(-2)
            later = len(arguments) - 1 - axis
            result = (values.view(*values.shape, *(1,) * later) * result).sum(-1 - later)
        return result

    return jet
