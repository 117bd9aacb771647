"""Finding where formulas are sharp or singular, so that quadrature resolves them on any mesh.

Each axis is bisected into panels on which a polynomial through Gauss points reproduces the formulas.
Integrals are taken over the pieces that these panels and the elements cut each other into. An optimizer
therefore cannot lower a loss by hiding a feature between quadrature points.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from ..constants import constant
from ..errors import AccuracyWarning, warn
from ..splines.quadrature import TAIL, gauss, lagrange
from .evaluation import Scope
from .form import Form
from .separation import separate
from .symbolic import Positive, coordinates

# Points per panel, and the tolerated interpolation error. Quadrature's own error is about its square.
FINE, LEAN = (10, 1e-4), (5, 1e-3)
NEGLIGIBLE = 1e-13  # a share of ∫ f² that a panel may always get wrong
Values = Mapping[str, Tensor]


@dataclass(frozen=True)
class Survey:
    form: Form
    lean: bool  # fewer points and panels, for data that are evaluated on the whole grid
    targets: tuple[tuple[Expr, ...], ...]  # what each axis must resolve
    jumps: tuple[tuple[Expr, ...], ...]  # where conditions switch, as functions of the parameters
    edges: tuple[np.ndarray, ...]
    singular: tuple[tuple[tuple[float, int], ...], ...]  # (position, direction into the block)
    settled: bool = False  # half of the probes needed no panel beyond the other half's: it serves the whole range

    @classmethod
    def of_data(cls, form: Form, probes: Values) -> "Survey":
        formulas = [form.source, *form.weak.values(), *form.strong.values(), *map(form.on_side, form.neumann)]
        lean = len(form.box.axes) > 1 and not form.data_terms
        survey = cls._start(form, formulas, lean)
        used = {name: column[: 32 if survey.coupled else None] for name, column in probes.items()}
        first, second = ({name: column.tensor_split(2)[half] for name, column in used.items()} for half in (0, 1))
        survey = survey.refined(first, thorough=True)
        again = survey.refined(second, thorough=True) if probes else survey
        return replace(again, settled=again is survey)

    @classmethod
    def of_error(cls, form: Form, probes: Values) -> "Survey":
        formulas = [*form.exact_gradient, *form.norm.values()]
        return cls._start(form, formulas, len(form.box.axes) > 1).refined(probes, thorough=True)

    @classmethod
    def of_dirichlet_data(cls, form: Form, probes: Values) -> "Survey":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # they are interpolated, not integrated
            return cls._start(form, list(map(form.on_side, form.dirichlet)), True).refined(probes, thorough=True)

    @classmethod
    def _start(cls, form: Form, formulas: Sequence[Expr], lean: bool) -> "Survey":
        box, parts = form.box, []
        for formula in formulas:
            terms = separate(formula, box.axes) if len(box.axes) > 1 else None
            parts += [formula] if terms is None else [factor for term in terms for factor in term]
        parts = [
            part for part in dict.fromkeys(parts) if not (box.constant_in_blocks(part) or form.scatter.is_noise(part))
        ]
        roots = {root for part in parts for condition in part.atoms(Positive) if (root := condition.root())}
        jumps = tuple(
            tuple(sorted((at for a, at in roots if a == axis and not (at.is_Rational and float(at) in lines)), key=str))
            for axis, lines in zip(box.axes, box.lines)
        )
        targets = tuple(tuple(part for part in parts if part.has(axis)) for axis in box.axes)
        return cls(form, lean, targets, jumps, tuple(map(np.array, box.lines)), ((),) * len(box.axes))

    @property
    def coupled(self) -> bool:
        """Whether some formula is not separable, and must be followed along many lines."""
        return any(len(coordinates(part)) > 1 for parts in self.targets for part in parts)

    @cached_property
    def cuts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis the edges that are no interface, and the width of the narrower panel beside each."""
        result = []
        for edges, lines in zip(self.edges, self.form.box.lines):
            inner, widths = ~np.isin(edges[1:-1], lines), np.diff(edges)
            result.append((edges[1:-1][inner], np.minimum(widths[:-1], widths[1:])[inner]))
        return result

    def switches(self, axis: int, values: Values, like: Tensor) -> Tensor:
        """Where each case's conditions switch along an axis, [len(like), count]; differentiable."""
        lines, scope = self.form.box.lines[axis], Scope(values, like.device)
        margin = 8 * self.form.box.insets[axis]
        columns = [scope(jump).expand(len(like)) for jump in self.jumps[axis]]
        positions = torch.stack(columns, 1) if columns else like.new_zeros(len(like), 0)
        return positions.nan_to_num().clamp(lines[0] + margin, lines[-1] - margin)

    @torch.no_grad()
    def refined(self, values: Values, thorough: bool = False) -> "Survey":
        """With the panels added that these cases need."""
        if any(not len(column) for column in values.values()):
            return self
        survey = self
        for _ in range(3 if self.coupled else 1):  # one axis's new panels show the others where to look
            before = survey
            for axis, targets in enumerate(self.targets):
                if targets:
                    survey = survey._bisected(axis, values, thorough)
            if survey is before:
                break
        return survey

    def _bisected(self, axis: int, values: Values, thorough: bool) -> "Survey":
        box, (points, tolerance) = self.form.box, LEAN if self.lean else FINE
        lines, name = box.lines[axis], box.names[axis]
        like = next(iter(values.values()), torch.zeros(1, dtype=torch.float64, device="cpu"))
        edges = self.edges[axis]
        if self.jumps[axis]:
            edges = np.union1d(edges, self.switches(axis, values, like).cpu().numpy())
        left, right = edges[:-1], edges[1:]
        coupled = any(len(coordinates(part)) > 1 for part in self.targets[axis])
        density = (4096 if thorough else 512) // (16 if coupled else 1)
        others = self._lines(axis, values, like, 32 if thorough and len(box.axes) < 3 else 4) if coupled else None
        others = others or {key: column[:, None, None, None] for key, column in values.items()}
        most = 150 if self.lean else 2000
        added: list[float] = []
        stuck: list[tuple[float, float]] = []
        totals: tuple[Tensor, ...] = ()  # the squared mean of |f|, and the negligible part of ∫ f²
        while len(left):
            checks = max(8, 2 ** math.ceil(math.log2(density * (right - left).max() / (lines[-1] - lines[0]))))
            error, square, size = self._measure(axis, others, like.new_tensor(np.stack([left, right])), points, checks)
            if not totals:
                mean = size.sum(-1, keepdim=True).amax(2, keepdim=True) / (lines[-1] - lines[0])
                totals = mean.square(), NEGLIGIBLE * square.sum(-1, keepdim=True).amax(2, keepdim=True)
            allowed = tolerance**2 * (square + totals[0] * like.new_tensor(right - left)) + totals[1]
            poor = (error > allowed).flatten(0, 2).any(0).cpu().numpy()
            narrow = right - left < 50 * box.insets[axis]
            stuck += list(zip(left[poor & narrow], right[poor & narrow]))
            left, right = left[poor & ~narrow], right[poor & ~narrow]
            if len(left) and len(self.edges[axis]) + len(added) + len(left) > most:
                warn(f"quadrature cannot resolve the data along {name}: smooth them, or align them with interfaces")
                break
            middle = (left + right) / 2
            added += list(middle)
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
        singular = dict.fromkeys(self.singular[axis])
        for low, high in stuck:
            end = (low, 1) if low in lines else (high, -1) if high in lines else None
            if end not in singular and (end is None or not self._integrable(axis, others, like, end, totals)):
                where = f"{name} = {low if end is None else end[0]:.6g}"
                advice = "declare an interface there" if end is None else "the estimator is not reliable"
                warn(f"the data are too singular at {where} for quadrature: {advice}")
            if end is not None and self._near(axis, others, like, end).isfinite().all():
                singular[float(end[0]), end[1]] = None
        if not added and len(singular) == len(self.singular[axis]):
            return self
        return replace(
            self,
            edges=(*self.edges[:axis], np.union1d(self.edges[axis], added), *self.edges[axis + 1 :]),
            singular=(*self.singular[:axis], tuple(singular), *self.singular[axis + 1 :]),
        )

    def _lines(self, axis: int, values: Values, like: Tensor, count: int) -> dict[str, Tensor]:
        """The parameters, and lines along `axis` through the other axes' panels: each [cases, lines, 1, 1]."""
        spans = {}
        for other, (name, edges) in enumerate(zip(self.form.box.names, self.edges)):
            if other != axis:
                middles = (edges[:-1] + edges[1:]) / 2
                some = middles[np.linspace(0, len(middles) - 1, 2 * count).astype(int)]
                even = np.interp((np.arange(count) + 0.382) / count, (0, 1), edges[[0, -1]])
                spans[name] = np.union1d(some, even)
        grid = np.meshgrid(*spans.values(), indexing="ij")
        lines = {name: like.new_tensor(part).view(1, -1, 1, 1) for name, part in zip(spans, grid)}
        return lines | {name: column[:, None, None, None] for name, column in values.items()}

    def _at(self, axis: int, others: Values, start: Tensor, offset: Tensor) -> Tensor:
        """The targets at `start + offset` [panels, points]: [targets, cases, lines, panels, points]."""
        name, x = self.form.box.names[axis], (start + offset)[None, None]
        scope = Scope({**others, name: x}, x.device, {name: lambda: offset - (x - start)})
        return torch.stack(torch.broadcast_tensors(x, *map(scope, self.targets[axis]))[1:])

    def _measure(self, axis: int, others: Values, ends: Tensor, points: int, checks: int) -> tuple[Tensor, ...]:
        """On each panel ∫ (f - interpolant)², ∫ f² and ∫ |f|: [targets, cases, lines, panels]."""
        from_right, distance, weights, misfit = _check_points(points, checks, ends.device)
        widths = ends[1] - ends[0]
        values = self._at(axis, others, ends.T[:, from_right], widths[:, None] * distance)
        error = (values[..., points:] - values[..., :points] @ misfit).nan_to_num(0, 0, 0)
        values = values[..., points:].nan_to_num(0, 0, 0)
        return tuple(part @ weights * widths for part in (error.square(), values.square(), values.abs()))

    def _near(self, axis: int, others: Values, like: Tensor, end: tuple[float, int]) -> Tensor:
        """f² times the distance, as close to a singular end as quadrature goes."""
        distance = 25 * self.form.box.insets[axis] * math.exp(-TAIL[-1])
        values = self._at(axis, others, like.new_full((1, 1), end[0]), like.new_full((1, 1), end[1] * distance))
        return values[..., 0].square() * distance

    def _integrable(self, axis: int, others: Values, like: Tensor, end: tuple[float, int], totals: tuple) -> bool:
        return bool((self._near(axis, others, like, end) * NEGLIGIBLE <= 1e-6 * totals[1]).all())


@constant
def _check_points(points: int, checks: int, device: torch.device) -> tuple[Tensor, ...]:
    """Gauss points, then check points: evenly spread, and ever closer to both ends, where layers hide.

    Returns which end each is measured from and how far, the checks' weights, and the interpolation matrix.
    """
    nodes = gauss(points, device)[0][:, 0]
    close = nodes.new_tensor([16.0**-k for k in range(8, 0, -1)]) / checks
    half = torch.cat([close, (torch.arange(checks // 2, dtype=nodes.dtype, device=device) + 0.5) / checks])
    weights = torch.cat([2 * close, torch.full_like(half[len(close) :], 1 / checks)]).repeat(2)
    distance = torch.cat([nodes, half, -half])
    misfit = lagrange(points, torch.cat([half, 1 - half]))
    return (distance < 0).long(), distance, weights, misfit
