"""A law with its data on the box: the weak form, its tangent and the strong residual."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import sympy
from sympy import Expr, S

from ..constants import cached
from ..formulas.names import Names
from ..formulas.roots import continued, denominators, root_bases
from ..formulas.symbolic import Positive, State, at_rest, number, split_by_state, unmapped
from .boundary import Boundary, Condition
from .domain.geometry import Geometry
from .focus import focus_weight
from .laws import Law, read_law
from .laws.field import Field
from .laws.law import Pairs, Requirement, tangent_of
from .separable import Separable


class Form:
    """For all test functions v, in physical coordinates and with `state(v)` a derivative of v:

        Σ ∫ terms[state] state(v) = Σ ∫ source[c] v[c] + Σ ∫ fluxes.value v[c] over the sides.

    In time this holds on each time element, with what is `stored` at its end on the left and at its start on the right.
    `source` is free of the unknown, and `source + strong` is the strong residual. All formulas here are 0 in the holes.
    On a curved domain the geometry enters them through `Mapped` nodes only.
    """

    def __init__(self, statement: Mapping[str, Any], names: Names, geometry: Geometry) -> None:
        self.geometry, self.box, self.scatter = geometry, geometry.box, geometry.scatter

        # The law: from the statement to the flux and the supply of each component.
        self.law = law = read_law(statement, names, geometry)
        self.components = len(law.unknown)
        self.scatter.cover_components(self.components)

        # The data: from the statement and the law to formulas by component, and conditions by side.
        self.exact = names.read_list(statement["exact"], "exact", self.components) if "exact" in statement else None
        self.guesses = law.read_components(statement["guess"], "guess") if "guess" in statement else None
        self.boundary = Boundary(statement, law, self.exact)
        self.dirichlet, self.neumann, self.initial = (
            self.boundary.dirichlet,
            self.boundary.neumann,
            self.boundary.initial,
        )
        self.fluxes = [*self.neumann, *self._swept_in()]
        self.manufactured = self.exact is not None and "source" not in statement
        sources = self._sources(statement, names)

        # The tangent: from all terms, with the sources among them, to their derivatives in the unknown.
        all_terms = _weak_terms(law, sources)
        storage = {(State.of(c, self.box.spatial), State.of(c)): -law.capacity for c in range(len(law.stored))}
        self.tangent = self._masked_pairs(tangent_of(all_terms) | storage)
        self.side_tangents = [tangent_of({State.of(c.component): -c.value}) for c in self.fluxes]
        self.linear = self._is_linear(all_terms.values())
        if not self.linear or any(self.side_tangents) or any(source.has(State) for source in sources):
            law.check_dependent_data()

        # The residuals: from the sources, split into what is given and what is not, to the weak and the strong form.
        given, dependent = zip(*map(self.split_given, sources))
        terms = _weak_terms(law, dependent)
        self.source = [self.box.masked(part) for part in given]
        self.terms = {state: self._outside_holes(term) for state, term in terms.items() if term != 0}
        self.strong = [
            self._outside_holes(law.divergence(c) - law.rate(c) - terms[u]) for c, u in enumerate(law.unknown)
        ]
        self.stored = list(map(self._outside_holes, law.stored))
        self.capacity = self.box.masked(continued(law.capacity), S.One)

        # The checks: from the law to what each case must keep finite, and above 0.
        self.coefficients = {name: self.box.masked(value) for name, value in law.coefficients.items()}
        self.requirements = self._open_requirements()

        # The hazards: from the terms to what Newton's method must heed.
        stated = [*law.flux_terms.values(), *(all_terms[u] for u in law.unknown), law.capacity]
        stated += [condition.value for condition in self.neumann]
        self.denominators = [self.box.masked(formula, S.One) for formula in denominators(stated)]
        required = [formula for required, formula in self.requirements if required.fatal and formula.has(State)]
        self.positive_in_a_solution = required + [self.box.masked(base) for base in root_bases(stated)]
        switches = (node for formula in stated for node in continued(formula).atoms(Positive))
        self.is_rough = law.capacity.has(State) or any(node.has(State) for node in switches)

        # The measures: from the law and the Dirichlet data to the weights of the estimator and of errors.
        self.stiffness = self.box.masked(continued(law.stiffness), S.One)
        self.focus = focus_weight(self.dirichlet, geometry)
        self.norm = self._masked_pairs({pair: self.focus * weight for pair, weight in law.norm.items()})

        self.fields = (self._field(law.name, range(self.components), law.shape),)
        self.on_side, self.slopes = cache(self._on_side), cache(self._slopes)

    def _sources(self, statement: Mapping[str, Any], names: Names) -> list[Expr]:
        """By component, as stated or as `exact` needs them. Stated ones may depend on the unknown."""
        if self.exact is None or not self.manufactured:
            stated = statement.get("source", [0] * self.components)
            return names.read_list(stated, "source", self.components, state=True)
        sources = []
        for component, supply in enumerate(self.law.supply):
            source = -self.law.at(self.law.divergence(component) + supply - self.law.rate(component), self.exact)
            cancels = unmapped(source) == 0 or self.scatter.is_noise(source)
            sources.append(S.Zero if cancels else source)
        return sources

    def _swept_in(self) -> list[Condition]:
        """What a moving side takes into the domain."""
        speeds = [(side, self.geometry.speed(side)) for side in self.box.sides()]
        stored = list(enumerate(map(continued, self.law.stored)))
        return [Condition(side, side.only(w * value), c) for side, w in speeds if w != 0 for c, value in stored]

    def _is_linear(self, terms: Iterable[Expr]) -> bool:
        """A condition on the unknown has the derivative 0, so the tangent alone does not show it.

        A flux with a part that is free of the unknown is left to Newton's method too, which then takes one step.
        """
        formulas = [*terms, *(condition.value for condition in self.neumann)]
        switches = [node for formula in formulas for node in formula.atoms(Positive)]
        slopes = [slope for pairs in (self.tangent, *self.side_tangents) for slope in pairs.values()]
        if any(formula.has(State) for formula in (*slopes, *switches)):
            return False
        # An infinite coefficient gives NaN here, and is refused by its own name.
        return all(at_rest(part) in (0, S.NaN) for part in self.law.flux_terms.values())

    def split_given(self, source: Expr) -> tuple[Expr, Expr]:
        """The part that is free of the unknown, and the rest. In a linear form the rest is 0 where the unknown is."""
        if not self.linear:
            return split_by_state(source)
        return at_rest(source), sympy.Add(*(source.diff(state) * state for state in source.atoms(State)))

    def _open_requirements(self) -> list[tuple[Requirement, Expr]]:
        """The law's, each with its formula outside the holes; without those that plainly hold."""
        masked = [
            (required, self.box.masked(continued(required.positive), S.One)) for required in self.law.requirements
        ]
        return [(required, value) for required, value in masked if not (value.is_Rational and value > 0)]

    def _field(self, name: str, components: range, shape: tuple[int, ...]) -> Field:
        return Field(
            name=name,
            components=components,
            shape=shape,
            stiffness=self.stiffness,
            norm=tuple((pair, weight) for pair, weight in self.norm.items() if pair[0].component in components),
            dirichlet=tuple(condition for condition in self.dirichlet if condition.component in components),
            neumann=tuple(condition for condition in self.neumann if condition.component in components),
        )

    def field_of(self, condition: Condition) -> Field:
        return next(field for field in self.fields if condition.component in field.components)

    def _masked_pairs(self, pairs: Pairs) -> Pairs:
        return {pair: self.box.masked(continued(value)) for pair, value in pairs.items()}

    def _outside_holes(self, formula: Expr) -> Expr:
        """A linear formula becomes a sum of coefficients times the unknown, so that those are evaluated once."""
        if not self.linear:
            return self.box.masked(continued(formula))
        return sympy.Add(*(self.box.masked(formula.diff(state)) * state for state in formula.atoms(State)))

    def _on_side(self, condition: Condition) -> Expr:
        """A boundary value as a function of the other axes, read just inside the domain."""
        return condition.value.xreplace({self.box.axes[condition.side.axis]: number(self.box.inside(condition.side))})

    def _slopes(self, condition: Condition) -> list[Expr]:
        """A boundary value's derivatives along the box's axes."""
        return [self.on_side(condition).diff(axis) for axis in self.box.axes]

    @cached
    def reactions(self) -> list[Expr]:
        """By component, α with what the source adds to it."""
        return [self.tangent.get((u, u), S.Zero) for u in self.law.unknown]

    @cached
    def mus(self) -> list[Expr]:
        """By component, α - ∇·β / 2, the weight of u² in the energy; taken as 0 where it depends on the unknown."""
        if not self.linear:
            return [S.Zero] * self.components
        return [reaction - self._flow_divergence(c) / 2 for c, reaction in enumerate(self.reactions)]

    def _flow_divergence(self, component: int) -> Expr:
        """A conservative flux counts with the other sign."""
        flows = [sum(self._first_order(component, i)) for i in range(len(self.box.axes))]
        return sympy.Add(*(self.geometry.derivative(flow, i) for i, flow in enumerate(flows)))

    def _first_order(self, component: int, direction: int) -> tuple[Expr, Expr]:
        """The factors of v ∂u and of u ∂v."""
        u, slope = State.of(component), State.of(component, direction)
        return self.tangent.get((u, slope), S.Zero), self.tangent.get((slope, u), S.Zero)

    def velocity(self, component: int, direction: int) -> Expr:
        """Of advection and transport; along time, the capacity."""
        advected, carried = self._first_order(component, direction)
        return advected - carried

    @cached
    def growth(self) -> Expr:
        """The rate at which the sources make an even disturbance grow, times the capacity; 0 if they never do."""
        return _growth(sympy.Add(*self.reactions))

    @cached
    def side_growths(self) -> list[tuple[Condition, Expr]]:
        """The same for the fluxes through sides."""
        own = [
            (c, tangent.get((State.of(c.component),) * 2, S.Zero))
            for c, tangent in zip(self.neumann, self.side_tangents)
        ]
        return [(condition, growth) for condition, reaction in own if (growth := _growth(reaction)) != 0]

    @property
    def may_grow(self) -> bool:
        return self.growth != 0 or bool(self.side_growths)

    @cached
    def mu(self) -> Expr:
        """Their mean, which weighs the estimator."""
        return sympy.Add(*self.mus) / self.components

    @cached
    def symmetric(self) -> bool:
        tangents = (self.tangent, *self.side_tangents)
        return all(pairs.get(pair[::-1]) == value for pairs in tangents for pair, value in pairs.items())

    @cached
    def exact_gradient(self) -> dict[State, Expr]:
        """The exact solution's derivatives that the norm reads."""
        states = dict.fromkeys(state for pair in self.norm for state in pair) if self.exact else {}
        return {state: self.box.masked(self.law.at(state, self.exact or [])) for state in states}

    @property
    def is_energy_norm(self) -> bool:
        """Whether the squared error is a difference of energies."""
        homogeneous = all(condition.value == 0 for condition in self.dirichlet) and not any(self.side_tangents)
        return self.linear and homogeneous and self.symmetric and self.norm == self.tangent

    @cached
    def smooth_seams(self) -> tuple[int, ...]:
        """The periodic axes across whose seam the solution is as smooth as inside. The other seams are C0."""
        return tuple(filter(self._is_smooth_across, self.box.periodic))

    def _is_smooth_across(self, axis: int) -> bool:
        box, sides = self.box, [condition.side for condition in (*self.dirichlet, *self.neumann)]
        patterns = [box.active, *(side.blocks for side in sides if side.axis != axis)]
        if self.geometry.patch or any((part.take(0, axis) != part.take(-1, axis)).any() for part in patterns):
            return False
        low, high = box.lines[axis][0] + box.insets[axis], box.lines[axis][-1] - box.insets[axis]
        for formulas in (list(self.geometry.metric), *([value] for value in self.coefficients.values())):
            slopes = [box.lengths[axis] * formula.diff(box.axes[axis]) for formula in formulas]
            if self.scatter.jumps(formulas + slopes, axis, low, high):
                return False
        return True

    @cached
    def constant_coefficients(self) -> bool:
        """Whether the operator maps a polynomial on an element to one of the same degree."""
        weights = (*self.tangent.values(), *self.norm.values())
        straight = self.geometry.is_affine or not self.geometry.curved
        return self.linear and straight and all(map(self.box.constant_in_blocks, weights))

    @cached
    def separable(self) -> Separable | None:
        """The operator as a sum of products of functions of one axis each, if it is one."""
        one_scalar = [field.shape for field in self.fields] == [()]
        joined = self.box.periodic or self.boundary.poles or self.box.topology
        if not (one_scalar and self.linear) or joined or any(self.side_tangents):
            return None
        return Separable.of(self)


def _weak_terms(law: Law, sources: Iterable[Expr]) -> dict[State, Expr]:
    """What multiplies each derivative of the test function, with `sources` moved to the left side."""
    values = {u: -(supply + source) for u, supply, source in zip(law.unknown, law.supply, sources)}
    stored = {State.of(component, law.spatial): -value for component, value in enumerate(law.stored)}
    return law.flux_terms | values | stored


def _growth(reaction: Expr) -> Expr:
    even = reaction.xreplace({state: S.Zero for state in reaction.atoms(State) if state.directions})
    return S.Zero if even.is_nonnegative else -even
