"""The tensor-product spline space V_h of a batch of meshes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constants import constant
from ..errors import InputError, require_count
from ..problems import Cases
from ..problems.evaluation import Scope
from ..problems.form import Form
from ..splines import BSplineBasis, KnotVector
from .mesh import HIGHEST_DEGREE, pinned, require_memory


def on_axis(values: Tensor, axis: int, dimension: int) -> Tensor:
    """[batch, ...] flattened along one axis of a grid, to broadcast as [batch, n₁, n₂, ...]."""
    return values.reshape(len(values), *(1,) * axis, -1, *(1,) * (dimension - 1 - axis))


class Space:
    """A basis for each axis, C0 on the problem's interfaces; with the cases that it is for."""

    def __init__(self, cases: Cases, breakpoints: Sequence[Any], degree: int, continuity: int | None = None) -> None:
        self.problem, self.form, box = cases.problem, cases.problem.form, cases.problem.box
        self.degree, self.dimension, self.device = degree, len(box.axes), cases.table.device
        self.continuity = degree - 1
        if continuity is not None:
            self.continuity = require_count("continuity", continuity, 0, degree - 1)
        if len(breakpoints) != self.dimension:
            raise InputError(f"breakpoints needs one array for each axis: ({', '.join(box.names)})")
        axes = [pinned(*stated, self.device) for stated in zip(breakpoints, box.names, box.lines)]
        sizes = {len(cases), *(len(points) for points, _ in axes)}
        if len(sizes - {1}) > 1:
            raise InputError(f"parameters and breakpoints need the same batch size, or 1; they have {sorted(sizes)}")
        self.batch = max(sizes)
        self.cases = cases if len(cases) == self.batch else cases[cases.table.new_zeros(self.batch, dtype=torch.long)]
        self.marks = [self._batched(marks) for _, marks in axes]  # the ends' and interfaces' indices
        self.knots = [
            KnotVector(self._batched(points), degree, self.continuity, marks[:, 1:-1])
            for (points, _), marks in zip(axes, self.marks)
        ]
        self.shape = tuple(knots.size for knots in self.knots)
        self.elements = tuple(knots.elements for knots in self.knots)
        require_memory(self.problem, self.shape, degree, self.batch)
        self.parameters = {name: on_axis(column, 0, self.dimension) for name, column in self.cases.values.items()}
        self.scope = Scope(self.parameters, self.device)  # shares what depends on the parameters alone
        self._tracked = torch.is_grad_enabled()

    @cached_property
    def bases(self) -> list[BSplineBasis]:
        with torch.set_grad_enabled(self._tracked):
            return [BSplineBasis(knots) for knots in self.knots]

    def __getitem__(self, rows: slice | Tensor) -> "Space":
        return Space(self.cases[rows], [knots.breakpoints[rows] for knots in self.knots], self.degree, self.continuity)

    def _batched(self, values: Tensor) -> Tensor:
        return values if len(values) == self.batch else values.repeat(self.batch, 1)

    @cached_property
    def masks(self) -> Tensor:
        """The free coefficients, then those on each Dirichlet side: [1 + sides, batch or 1, n₁, n₂, ...]."""
        if self.problem.box.active.all():
            # Without holes it does not matter where the inner interfaces are.
            ends = [(0,) * (marks.shape[1] - 1) + (size - 1,) for marks, size in zip(self.marks, self.shape)]
            return _masks(self.form, tuple(ends), self.device)[:, None]
        starts = [knots.first.gather(1, marks[:, :-1]).tolist() for knots, marks in zip(self.knots, self.marks)]
        layouts = [tuple((*row, size - 1) for row, size in zip(rows, self.shape)) for rows in zip(*starts)]
        layouts = layouts[:1] if len(set(layouts)) == 1 else layouts
        return torch.stack([_masks(self.form, layout, self.device) for layout in layouts], 1)

    @cached_property
    def blocks(self) -> list[Tensor]:
        """The block of each element along each axis, [batch, N]."""
        return [
            (torch.arange(count, device=self.device)[:, None] >= marks[:, None, 1:-1]).sum(-1)
            for count, marks in zip(self.elements, self.marks)
        ]


def check_degree(degree: object) -> int:
    return require_count("degree", degree, 1, HIGHEST_DEGREE)


@constant
def _masks(form: Form, lines: tuple[tuple[int, ...], ...], device: torch.device) -> Tensor:
    """`lines` are the indices of the B-splines that equal 1 on each end and interface."""
    masks = np.zeros((1 + len(form.dirichlet), *(indices[-1] + 1 for indices in lines)), bool)

    def spans(block: np.ndarray) -> list[slice]:
        return [slice(indices[i], indices[i + 1] + 1) for indices, i in zip(lines, block)]

    for block in np.argwhere(form.box.active):
        masks[0][tuple(spans(block))] = True
    for mask, side in zip(masks[1:], (condition.side for condition in form.dirichlet)):
        for block in np.argwhere(side.blocks):
            region, line = spans(block), lines[side.axis][side.index]
            region[side.axis] = slice(line, line + 1)
            mask[tuple(region)] = True
    masks[0] &= ~masks[1:].any(0)
    return torch.tensor(masks, device=device)
