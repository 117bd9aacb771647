"""Outputs that have no limit, such as a stress at a re-entrant corner.

Such an output changes more with each geometric layer of elements at the corner, where any other settles.
"""

import contextlib

import torch
from torch import Tensor

from ...errors import SolveError
from ...problems.outputs import Output
from ..space.breakpoints import uniform_breakpoints
from ..space.lines import Line
from ..space.space import Space
from ..systems.assembly import Assembly
from ..systems.solver import solve_system
from .values import output_values, place_of, rough_mean

LAYERS = (4, 5, 6)  # down to about a millionth of a block, so a sharp but smooth notch settles too
# The last change must be this share of the one before and of the value, and the value of a typical one.
KEEPS_GROWING, NOTICEABLE, TYPICAL = 0.9, 0.02, 0.3


@torch.no_grad()
def diverges(space: Space, output: Output) -> Tensor:
    """[batch]. Only a derivative at a corner of a block is suspect, or a flux where the boundary values jump."""
    box = space.problem.box
    result = torch.zeros(len(space.cases), dtype=torch.bool, device=space.device)
    if output.is_slope:
        places = zip(place_of(space, output).along[: box.spatial], space.lines, box.lengths)
        on_lines = [(x - lines).abs() < 1e-7 * length for x, lines, length in places]  # [batch, lines]
    elif output.kind == "flux" and space.form.focus != 1:
        on_lines = [~result[:, None].expand(-1, len(lines)) for lines in box.lines[: box.spatial]]
    else:
        return result
    for case in (torch.stack([on.any(1) for on in on_lines]).sum(0) >= 2).nonzero()[:, 0].tolist():
        with contextlib.suppress(SolveError):
            result[case] = _grows(
                space[case : case + 1], output, [on[case].nonzero()[:, 0].tolist() for on in on_lines]
            )
    return result


def _grows(space: Space, output: Output, lines: list[list[int]]) -> bool:
    """On a plain mesh, whose layers toward `lines` are not lost in rounding as those of a learned one may be."""
    box, cases, found = space.problem.box, space.cases.detach(), []
    counts = [max(3, len(edges) - 1) for edges in box.lines]
    plain = Space(cases, uniform_breakpoints(space.problem, counts, space.device), 1, trusted=True)
    if box.topology:  # all chords have the same ends
        lines = [list(range(len(box.lines[0])))] * box.spatial
    ends = [[(i, d) for i in own for d in (1, -1) if 0 <= i + d < len(edges)] for own, edges in zip(lines, box.lines)]
    for layers in LAYERS:
        meshes = Line.joined(
            plain, [line.layered(False, layers, [*ends, []][line.axis]) for line in Line.all_of(plain)]
        )
        system = Assembly()(plain.refined(meshes, 3 if space.dimension < 3 else 2, 1))
        coefficients = solve_system(system, strict=True).coefficients
        found.append(float(output_values(system, coefficients, (output,))[output.name]))
    earlier, later, value = found[1] - found[0], found[2] - found[1], found[2]
    # Where a stress tends to 0, what is left of it may grow too.
    typical = float(rough_mean(system.space, coefficients, output.formula, torch.abs))
    large = output.kind == "flux" or abs(value) > TYPICAL * typical
    return large and earlier * value > 0 and later / earlier > KEEPS_GROWING and later / value > NOTICEABLE
