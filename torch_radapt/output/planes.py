"""A solution and its mesh on a plane: the whole of a 2D problem, or a slice of one with three axes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import LogNorm, Normalize

from .sampling import Case

CELLS = 256  # along each axis; colours vary smoothly within them
DEFORMATION = 0.08  # the largest displacement that is drawn, as a share of the body


class Plane:
    """`positions` [n₁, n₂, 2] and `values` [n₁, n₂] on a lattice through the elements. A body is drawn deformed."""

    def __init__(
        self, case: Case, slope: bool = False, like: Case | None = None, time: float | None = None, cells: int = CELLS
    ) -> None:
        """`like` chooses the slice, so that two meshes can be compared."""
        problem, like, self.slope = case.solution.problem, like or case, slope
        box, law, fixed = problem.box, problem.form.law, like.through()
        shown = sorted(like.axes_by_grading()[:2]) if box.spatial > 1 else [0, 1]
        fixed[-1] = fixed[-1] if time is None else np.array([time])
        self.parts = max(1, cells // case.solution.elements)
        lines = [case.subdivided(axis, self.parts) if axis in shown else at for axis, at in enumerate(fixed)]
        shape = [len(lines[axis]) for axis in shown]
        self.values = (case.slope(lines) if slope else case.values(lines)).reshape(shape)
        positions = case.positions(lines).reshape(*shape, -1)
        self.label = f"|∇{law.pictured[0] if not law.shape else 'u'}|" if slope else law.pictured[0]
        self.label += "".join(f" at {name} = {fixed[a][0]:.3g}" for a, name in enumerate(box.names) if a not in shown)
        if law.shape and not slope:
            moved = np.nan_to_num(case.formulas(lines, law.unknown).reshape(*shape, -1))
            factor = float(
                f"{DEFORMATION * np.ptp(positions, axis=(0, 1)).max() / max(np.abs(moved).max(), 1e-200):.1g}"
            )
            positions, self.label = positions + factor * moved, f"{self.label}, deformed × {factor:g}"
        seen = sorted(np.argsort(-np.ptp(positions, axis=(0, 1)), kind="stable")[:2])
        self.positions, self.names = positions[..., seen], [list(problem.geometry.positions)[index] for index in seen]
        self.to_scale = box.spatial > 1
        self.stressed = bool(law.shape) and not slope

    def scale(self, coarsest: "Plane | None" = None) -> Normalize:
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        typical = float(np.nanmedian((coarsest or self).values))
        if self.slope and high > 2 * typical > 0:
            return LogNorm(max(low, typical / 3, high / 1e6), min(high, max(typical * 1e3, high / 100)), clip=True)
        # A singular corner would take all the colours.
        return Normalize(low, min(high, 12 * typical) if self.stressed and typical else high)

    def draw(self, axes: Axes, scale: Normalize, colours: str | None = None) -> QuadMesh:
        colours = colours or ("magma" if self.slope else "viridis")
        x, y = np.moveaxis(self.positions, -1, 0)
        image = axes.pcolormesh(x, y, np.ma.masked_invalid(self.values), norm=scale, cmap=colours, shading="gouraud")
        image.set_rasterized(True)
        inside = np.isfinite(self.values)
        for points, visible in ((self.positions, inside), (self.positions.swapaxes(0, 1), inside.T)):
            curves = np.where(visible[..., None], points, np.nan)[:: self.parts]
            axes.add_collection(LineCollection(list(curves), colors="white", linewidths=0.45, alpha=0.85))
        extent = np.ptp(self.positions, axis=(0, 1))
        aspect = 1 if self.to_scale and extent.max() < 6 * extent.min() else "auto"
        axes.set(
            xlabel=self.names[0], ylabel=self.names[1], aspect=aspect, xlim=(x.min(), x.max()), ylim=(y.min(), y.max())
        )
        return image
