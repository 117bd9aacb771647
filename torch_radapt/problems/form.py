"""The PDE pulled back to the box: the coefficients of its weak and strong forms, and its boundary data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, Matrix, S

from ..errors import InputError, require_known
from .box import Box, Side
from .files import mapping, sequence
from .formulas import parse
from .geometry import Geometry
from .scatter import Scatter
from .separation import Term, separate
from .symbolic import Opaque, Select, number

Orders = tuple[int, ...]  # how often to differentiate along each axis
KINDS = ("dirichlet", "neumann")


@dataclass(frozen=True)
class Condition:
    side: Side
    value: Expr  # u_D; or g, times the physical over the box measure


@dataclass(frozen=True)
class Separated:
    """The forms as sums of products. Only the axis `home` holds factors that vary with the parameters alone."""

    weak: list[tuple[Orders, Orders, Term]]
    strong: list[tuple[Orders, Term]]
    stiff: dict[int, list[bool]] | None  # see linalg.Diagonalized; None where that does not apply


class Form:
    """With ∂ along the box's axes and dξ its measure:

    B(u, v) = Σ ∫ weak[test, trial] ∂^trial u ∂^test v dξ,   (f, v) = ∫ source v dξ,
    R = (source + Σ strong[orders] ∂^orders u) / volume,   |u|² = Σ ∫ norm[a, b] ∂ₐu ∂ᵦu dξ.
    """

    def __init__(
        self, statement: Mapping[str, Any], box: Box, geometry: Geometry, names: Mapping[str, Expr], scatter: Scatter
    ) -> None:
        self.box, self.geometry, self.scatter = box, geometry, scatter
        self._on_side: dict[Condition, Expr] = {}
        axes, dimensions = box.axes, range(len(box.axes))

        def read(key: str, default: Any) -> Expr:
            return parse(statement.get(key, default), names, key)

        diffusion, reaction = read("diffusion", 1), read("reaction", 0)
        stated = statement.get("advection", [0] * len(axes))
        stated = [stated] if len(axes) == 1 and not isinstance(stated, list | tuple) else stated
        advection = Matrix([parse(part, names, "advection") for part in sequence(stated, "advection", len(axes))])
        self.exact = read("exact", None) if "exact" in statement else None
        self.volume = scatter.sign(geometry.determinant) * geometry.determinant
        inverse_metric = geometry.inverse_metric.applyfunc(lambda entry: S.Zero if scatter.is_noise(entry) else entry)
        conduction = diffusion * self.volume * inverse_metric
        transport = self.volume * geometry.inverse * advection

        weak = {(self.orders(), self.orders()): reaction * self.volume}
        strong = {self.orders(): -reaction * self.volume}
        for b in dimensions:
            weak[self.orders(), self.orders(b)] = transport[b]
            strong[self.orders(b)] = sum(conduction[a, b].diff(axes[a]) for a in dimensions) - transport[b]
            for a in dimensions:
                weak[self.orders(a), self.orders(b)] = conduction[a, b]
                strong[self.orders(a, b)] = conduction[a, b] * (1 if a == b else 2)
        if "source" in statement or self.exact is None:
            source = read("source", 0) * self.volume
        else:
            parts = [-factor * self._derivative(self.exact, orders) for orders, factor in strong.items()]
            source = S.Zero if scatter.is_noise(sympy.Add(*parts)) else sympy.Add(*parts)

        self.weak = {key: box.masked(value) for key, value in weak.items() if value != 0}
        self.strong = {key: box.masked(value) for key, value in strong.items() if value != 0}
        self.source = box.masked(source)
        norm = conduction if statement.get("norm") == "weighted" else self.volume * inverse_metric
        self.norm = {(a, b): box.masked(norm[a, b]) for a in dimensions for b in dimensions if norm[a, b] != 0}
        self.diffusion, self.reaction = box.masked(diffusion, S.One), box.masked(reaction)
        divergence = sum(transport[a].diff(axes[a]) for a in dimensions) / self.volume
        self.mu = box.masked(reaction - divergence / 2)
        self.symmetric = bool(advection.is_zero_matrix)
        self.coefficients = {"diffusion": self.diffusion, "reaction": self.reaction}
        self.coefficients |= {f"advection[{a}]": box.masked(advection[a]) for a in dimensions}
        self.exact_gradient = [] if self.exact is None else [box.masked(self.exact.diff(axis)) for axis in axes]
        self._read_boundary(statement.get("boundary"), names, conduction)

    def orders(self, *axes: int) -> Orders:
        return tuple(axes.count(axis) for axis in range(len(self.box.axes)))

    def _derivative(self, expression: Expr, orders: Orders) -> Expr:
        for axis, order in zip(self.box.axes, orders):
            for _ in range(order):
                expression = expression.diff(axis)
        return expression

    def _read_boundary(self, statement: object, names: Mapping[str, Expr], conduction: Matrix) -> None:
        boundary, sides = mapping(statement, "boundary"), list(self.box.sides())
        require_known("side", boundary, dict.fromkeys(["default", *(side.name for side in sides)]))
        conditions: dict[str, list[Condition]] = {kind: [] for kind in KINDS}
        for side in sides:
            key = f"boundary.{side.name if side.name in boundary else 'default'}"
            entry = boundary.get(side.name, boundary.get("default", "dirichlet"))
            entry = {entry: None} if isinstance(entry, str) else mapping(entry, key)
            require_known(f"condition in {key}", entry, KINDS)
            if len(entry) != 1:
                raise InputError(f"{key} needs one condition, such as {{dirichlet: 0}} or {{neumann: 0}}")
            ((kind, formula),) = entry.items()
            if formula is not None:
                value = parse(formula, names, key) * (self.geometry.area(side.axis) if kind == "neumann" else 1)
            elif self.exact is None:
                value = S.Zero
            elif kind == "dirichlet":
                value = self.exact
            else:
                flux = (conduction[side.axis, b] * self.exact.diff(axis) for b, axis in enumerate(self.box.axes))
                value = side.direction * sum(flux)
            conditions[kind].append(Condition(side, value))
        self.dirichlet, self.neumann = conditions["dirichlet"], conditions["neumann"]

    def on_side(self, condition: Condition) -> Expr:
        """A boundary value as a function of the other axes, read just inside the domain."""
        side, box = condition.side, self.box
        if condition not in self._on_side:
            inside = box.lines[side.axis][side.index] - side.direction * box.insets[side.axis]
            self._on_side[condition] = condition.value.xreplace({box.axes[side.axis]: number(inside)})
        return self._on_side[condition]

    @cached_property
    def has_callables(self) -> bool:
        """A callable may hold tensors that want gradients."""
        return any(f.has(Opaque) for f in (self.source, *self.weak.values(), *(c.value for c in self.neumann)))

    @cached_property
    def constant_coefficients(self) -> bool:
        """Whether the operator maps a polynomial on an element to one of the same degree."""
        return not self.geometry.curved and all(map(self.box.constant_in_blocks, self.weak.values()))

    @cached_property
    def constant_data(self) -> bool:
        return all(map(self.box.constant_in_blocks, [self.source, *(c.value for c in self.neumann)]))

    def _terms(self, formula: Expr, home: int) -> list[Term] | None:
        """A factor can be undefined where another is 0 and the formula is fine; it must then stay whole."""
        terms = separate(formula, self.box.axes, home)
        if terms and formula.has(Select) and not self.scatter.all_finite(f for term in terms for f in term):
            return None
        return terms

    @cached_property
    def data_terms(self) -> list[list[Term]] | None:
        """The source and each Neumann value as sums of products, where projecting them is exact; else None."""
        if not self.constant_coefficients or not all(condition.side.blocks.all() for condition in self.neumann):
            return None
        found = [self._terms(self.source, 0)]
        found += [self._terms(condition.value, condition.side.axis) for condition in self.neumann]
        return None if None in found else [terms or [] for terms in found]

    @cached_property
    def separated(self) -> Separated | None:
        """The operator as a sum of products, if it is one."""
        axes, found = self.box.axes, None
        for home in range(len(axes)):
            weak = {key: self._terms(value, home) for key, value in self.weak.items()}
            strong = {key: self._terms(value, home) for key, value in self.strong.items()}
            if None in weak.values() or None in strong.values():
                continue
            terms = [(*key, term) for key, parts in weak.items() for term in parts or []]
            strong_terms = [(key, term) for key, parts in strong.items() for term in parts or []]
            kinds = {a: [(test[a], trial[a], term[a]) for test, trial, term in terms] for a in range(len(axes))}
            del kinds[home]
            if self.box.active.all() and all(sorted(k[:2] for k in set(v)) == [(0, 0), (1, 1)] for v in kinds.values()):
                return Separated(terms, strong_terms, {a: [k[0] == 1 for k in v] for a, v in kinds.items()})
            found = found or Separated(terms, strong_terms, None)
        return found
