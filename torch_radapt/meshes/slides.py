"""Bending the box by slides, and the network that predicts them.

A slide moves one coordinate monotonically along each line of the others, and keeps the ends of its blocks. The log
of its slope is a series of cosines along the line, times smooth functions across it. Each slide is a bijection that
keeps sides and interfaces, whatever its coefficients.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..constants import constant
from ..galerkin.mesh import as_tensor
from ..galerkin.warp import Bend
from ..problems import Problem
from .density import DensityNetwork, Mesh

COSINES, ACROSS, ROUNDS = 10, (6, 5), (3, 2)  # functions along a line; across it, and slides an axis, in 2D and 3D
NODES = 40  # on which the slope is expanded in cosines, to integrate it
LARGEST_LOG = 7.0


class Slides:
    """Time and periodic axes do not slide, so time levels stay level; nor does a lone axis, which has its knots."""

    def __init__(self, problem: Problem) -> None:
        self.box = box = problem.box
        dimension = len(box.axes)
        moving = [axis for axis in range(box.spatial) if axis not in box.periodic and dimension > 1]
        self.order = moving * ROUNDS[dimension > 2]
        count = ACROSS[dimension > 2]
        self._degrees = [d for d in itertools.product(range(count), repeat=dimension - 1) if sum(d) < count]
        self._sizes = [box.active.shape[axis] * COSINES * len(self._degrees) for axis in self.order]
        self.size = sum(self._sizes)

    def bend(self, coefficients: Tensor) -> Bend | None:
        """From [batch, size]."""
        return functools.partial(self._displacements, coefficients) if self.size else None

    def _displacements(self, coefficients: Tensor, points: Sequence[Tensor], strength: Tensor) -> dict[int, Tensor]:
        lattice = torch.broadcast_tensors(*points)
        start, moved = [x.flatten(1) for x in lattice], dict.fromkeys(self.order, lattice[0].new_zeros(()))
        for axis, own in zip(self.order, (coefficients * strength[:, None]).split(self._sizes, 1)):
            here = [x + moved[a] if a in moved else x for a, x in enumerate(start)]
            moved[axis] = moved[axis] + self._slide(axis, own.view(len(own), len(self._degrees), -1), start[axis], here)
        return {axis: values.view(lattice[0].shape) for axis, values in moved.items()}

    def _slide(self, axis: int, coefficients: Tensor, start: Tensor, points: Sequence[Tensor]) -> Tensor:
        """How far each point moves, [batch, points]."""
        lines = as_tensor(self.box.lines[axis], start.device)
        block = torch.bucketize(start.detach().contiguous(), lines[1:-1])
        series = (self._across(axis, points) @ coefficients).unflatten(-1, (-1, COSINES))
        series = series.gather(2, block[..., None, None].expand(-1, -1, 1, COSINES))[:, :, 0]
        to_nodes, to_integral, waves = _tables(start.device)
        slope = (LARGEST_LOG * torch.tanh(series @ to_nodes / LARGEST_LOG)).softmax(-1)
        low, length = lines[block], lines.diff()[block]
        shift = ((slope @ to_integral) * torch.sin(((points[axis] - low) / length)[..., None] * waves)).sum(-1)
        return torch.where((start > low) & (start < lines[block + 1]), shift * length, 0.0)

    def _across(self, axis: int, points: Sequence[Tensor]) -> Tensor:
        """Products of Chebyshev polynomials, or of waves on a periodic axis, damped by degree: [batch, points, any]."""
        tables, count = [], max(map(sum, self._degrees)) + 1
        for other in (other for other in range(len(points)) if other != axis):
            s = 2 * (points[other] - self.box.lines[other][0]) / self.box.lengths[other] - 1
            table = [torch.ones_like(s), s]
            for _ in range(2, count):
                table.append(2 * s * table[-1] - table[-2])
            if other in self.box.periodic:
                table[1:] = [torch.cos(math.pi * ((j + 1) // 2 * s + j % 2 / 2)) for j in range(1, count)]
            tables.append(table)
        products = (math.prod(table[j] for table, j in zip(tables, d)) / (1 + sum(d)) for d in self._degrees)
        return torch.stack(list(products), -1)  # type: ignore[arg-type]


@constant
def _tables(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """From the damped cosines to the nodes; from shares there to the sines of their integral; the sines' waves."""
    nodes = (torch.arange(NODES, dtype=torch.float64, device=device) + 0.5) / NODES
    orders = torch.arange(1, NODES, dtype=torch.float64, device=device)
    cosines = torch.cos(math.pi * orders[:, None] * nodes)
    return cosines[:COSINES] / (0.5 + orders[:COSINES, None] / 2), 2 * cosines.T / (math.pi * orders), math.pi * orders


class WarpedDensity(DensityNetwork):
    """The knots of another network, and slides from the parameters and the element count.

    Beyond the `finest` trained level the slides stay as they are, and the error falls at the full rate.
    """

    def __init__(self, density: DensityNetwork, finest: int, width: int = 64, depth: int = 2) -> None:
        slides = Slides(density.problem)
        super().__init__(density.problem, 1, slides.size, width, depth, logs=True)
        self.density, self._slides, self._finest = density, slides, finest

    def forward(self, table: Tensor, elements: int) -> Mesh:
        level = table.new_full((1, 1), 4 / math.sqrt(min(elements, self._finest)) - 1)
        return replace(self.density(table, elements), bend=self._slides.bend(self.evaluate(table, level)[:, 0]))
