"""Whether the Dirichlet conditions hold each connected part of the domain."""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from sympy import Expr
from torch import Tensor

from ...errors import InputError
from ..boundary import Condition
from ..domain.box import Box, Side
from ..form import Form


def connected_parts(box: Box) -> np.ndarray:
    """Numbers the connected parts of the domain from 1, block by block."""
    labels = scipy.ndimage.label(box.active)[0]
    for axis in box.periodic * len(np.unique(labels)):
        for one, other in zip(labels.take(0, axis).ravel(), labels.take(-1, axis).ravel()):
            if one and other:
                labels[labels == max(one, other)] = min(one, other)
    return labels


def touched(labels: np.ndarray, side: Side) -> set[int]:
    """The numbers of the parts that a side lies on."""
    return set(labels.take([side.index - (side.direction > 0)], side.axis)[side.blocks])


@torch.no_grad()
def check_supports(form: Form) -> None:
    """Refuse a part of the body that the supports leave free to move."""
    form.law.check_seams()
    box, motions = form.box, form.law.free_motions()
    if not motions:
        return
    labels = connected_parts(box)
    for label in set(labels[labels > 0]):
        supports = [condition for condition in form.dirichlet if label in touched(labels, condition.side)]
        # [cases, constraints, motions]; scaled by each motion's size in the body, so that units do not matter.
        columns = [_constraints(form, motion, supports) for motion in motions.values()]
        matrix = torch.stack(torch.broadcast_tensors(*columns), -1).transpose(0, 1)
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, len(motions)))
        _, singular, directions = torch.linalg.svd(matrix, full_matrices=False)
        if (loose := singular[:, -1] <= 1e-9 * singular[:, 0]).any():
            case = int(loose.long().argmax())
            free = directions[case][singular[case] <= 1e-9 * singular[case, 0]]
            # The translations come first; one is named only if it is free by itself.
            shares = free.square().sum(0)
            alone = [name for name, share in zip(motions, shares) if share > 1 - 1e-6]
            name = alone[0] if alone else list(motions)[box.spatial + int(shares[box.spatial :].argmax())]
            raise InputError(f"the body can move rigidly, by {name}: hold more components with dirichlet")


def _constraints(form: Form, motion: Sequence[Expr], supports: Sequence[Condition]) -> Tensor:
    """How far a motion moves the supported components, and opens the seams: [constraints, cases]."""
    box, scatter = form.box, form.scatter
    size = torch.stack([scatter(part).nan_to_num(0, 0, 0).abs().max() for part in motion]).max()
    rows = [scatter.inside(motion[c.component], c.side) for c in supports]
    for axis in box.periodic:
        low, high = box.lines[axis][0], box.lines[axis][-1]
        rows += [scatter(part, {axis: low}) - scatter(part, {axis: high}) for part in motion]
    like = scatter(form.geometry.volume + sum(form.geometry.positions.values()))
    return torch.cat([like[:0], *(row.expand_as(like)[: 50 + box.patches] for row in rows)]).nan_to_num(0, 0, 0) / size
