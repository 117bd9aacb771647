"""What a shape of patches states, however it was given."""

from numpy import ndarray
from sympy import Expr

from ...errors import InputError
from ...formulas.names import Names
from ..domain.box import Box
from .topology import Face, Topology

FEW_PATCHES, MANY_PATCHES, MOST_PATCHES = 8, 40, 10_000  # above the first two, meshes get leaner


class Shape:
    topology: Topology
    sides: dict[str, ndarray]  # [patches, axes, 2] for each name. Some may lie inside the shape
    regions: dict[str, ndarray]  # [patches] for each name
    faults: list[str]  # that were found while reading. They are raised later, so that the shape can be drawn
    blocks = 1  # along each axis of each patch
    unit: str | None = None
    slack = 0.0  # of a patch's size: how far outside it a point may lie that is meant to be on its edge
    has_a_slit = False  # known once it is checked
    is_smooth = True  # within each block, by construction

    # What to do about a fold, an overlap, and two faces that should be joined.
    unfold: str
    separate: str
    join: str

    def positions(self, box: Box, names: Names) -> dict[str, Expr]:
        """Each physical coordinate, as a formula in the box's axes, the parameters and the patch."""
        raise NotImplementedError

    def patch_name(self, patch: int) -> str:
        return f"patch {patch}"

    def face_name(self, face: Face) -> str:
        return f"{'an edge' if self.topology.dimension == 2 else 'a face'} of {self.patch_name(face.patch)}"


def require_few(patches: int) -> None:
    if patches > MOST_PATCHES:
        raise InputError(
            f"the shape has {patches} patches, and the limit is {MOST_PATCHES}: each patch gets a mesh of its own, "
            "so make them as coarse as the shape allows"
        )
