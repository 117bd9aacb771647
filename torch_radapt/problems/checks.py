"""Refusing data for which the Galerkin solution or the estimator would be wrong."""

from collections.abc import Mapping

import numpy as np
import scipy.ndimage
import torch
from sympy import Expr
from torch import Tensor

from ..constants import constant
from ..errors import InputError, warn
from .box import Box
from .evaluation import Scope
from .form import Form
from .symbolic import Positive

Values = Mapping[str, Tensor]


@constant
def _inspection_points(box: Box, device: torch.device) -> list[Tensor]:
    """A grid that comes close to every block's ends, shaped to broadcast as [cases, n₁, n₂, ...]."""
    count = (129, 21, 7)[len(box.axes) - 1]
    shares = np.concatenate([[1e-9], (np.arange(count) + 0.382) / count, [1 - 1e-9]])
    spans = [np.concatenate([a + (b - a) * shares for a, b in zip(lines, lines[1:])]) for lines in box.lines]
    return [torch.tensor(part[None], device=device) for part in np.meshgrid(*spans, indexing="ij", sparse=True)]


def inspection_scope(box: Box, values: Values, device: torch.device) -> Scope:
    columns = {name: column.view(-1, *(1,) * len(box.axes)) for name, column in values.items()}
    return Scope(columns | dict(zip(box.names, _inspection_points(box, device))), device)


def describe(values: Values, case: int) -> str:
    """' at a=1, b=2', or nothing for a problem without parameters."""
    text = ", ".join(f"{name}={float(column[case].detach()):.6g}" for name, column in values.items())
    return f" at {text}" if text else ""


@torch.no_grad()
def check_cases(form: Form, values: Values, device: torch.device, with_source: bool = False) -> bool:
    """Raise on bad data. Returns whether the reaction is negative anywhere, so that resonance is possible."""
    box = form.box
    points, scope = _inspection_points(box, device), inspection_scope(box, values, device)

    def require(good: Tensor, message: str, remedy: str) -> None:
        if not good.all():
            case, *index = (~good).expand(torch.broadcast_shapes(good.shape, (1,) * (len(points) + 1))).nonzero()[0]
            place = ", ".join(f"{n} = {float(p.flatten()[i]):.4g}" for n, p, i in zip(box.names, points, index))
            raise InputError(f"{message} near {place}{describe(values, int(case))}: {remedy}")

    if form.geometry.curved:
        require(scope(form.volume) > 0, "the geometry map is folded or flat", "make it one-to-one")
    for name, formula in (form.coefficients | ({"source": form.source} if with_source else {})).items():
        if not formula.is_Rational:
            require(scope(formula).isfinite(), f"{name} is not finite", "check its formula and the parameters")
    if not (form.diffusion.is_Rational and form.diffusion > 0):
        require(scope(form.diffusion) > 0, "diffusion is not positive", "it must be above 0 everywhere")
    reaction = scope(form.reaction)
    _check_anchored(form, values, reaction, points)
    return bool((reaction < 0).any())


def _check_anchored(form: Form, values: Values, reaction: Tensor, points: list[Tensor]) -> None:
    """Each connected part of the domain needs a Dirichlet side or a reaction."""
    if form.dirichlet and form.box.active.all():
        return
    labels, count = scipy.ndimage.label(form.box.active)
    loose = set(range(1, count + 1))
    for side in (condition.side for condition in form.dirichlet):
        loose -= set(labels.take([side.index - (side.direction > 0)], side.axis)[side.blocks])
    for label in loose:
        part = np.kron(labels == label, np.ones([p.numel() // n for p, n in zip(points, labels.shape)], bool))
        reacts = ((reaction != 0) & torch.tensor(part[None], device=reaction.device)).flatten(1).any(1)
        if not reacts.all():
            raise InputError(
                f"a pure Neumann problem with reaction 0{describe(values, int(reacts.long().argmin()))} has no "
                "unique solution: make one side dirichlet, or add a reaction"
            )


@torch.no_grad()
def check_jumps(form: Form, probes: Values) -> None:
    """Refuse a coefficient that jumps on a coordinate line that is no interface; warn of other jumps."""
    box = form.box
    for name, formula in form.coefficients.items():
        if box.constant_in_blocks(formula):
            continue
        for axis, label in enumerate(box.names):
            found = _jumps(box, formula, axis, probes) if formula.has(box.axes[axis]) else np.empty((0, 0))
            places, counts = np.unique(found[np.isfinite(found)], return_counts=True)
            if not len(places):
                continue
            cases = np.isfinite(found).any(1).sum()
            # A jump on a fixed coordinate line is met at the same place by many cases and many lines.
            shared = np.array([(found == place).any(1).sum() for place in places])
            fixed = places[(shared > cases / 4) & (counts >= shared * min(3, found.shape[1]))]
            if len(fixed):
                named = [float(root[1]) for root in _roots(box, formula, axis) if root[1].is_Rational]
                inner = [root for root in named if box.lines[axis][0] < root < box.lines[axis][-1]]
                close = [p for p in fixed if not any(abs(p - root) <= 1e-9 * abs(p) for root in inner)]
                lines = sorted({*box.lines[axis], *inner, *map(float, close)})
                raise InputError(
                    f"{name} jumps at {label} = {fixed[0]:.10g}, which is no interface: "
                    f"add it, as in domain: {{{label}: {lines}}}"
                )
            warn(f"{name} jumps on a curve or a moving line, where no interface can be: expect slow convergence")
            return


def _roots(box: Box, formula: Expr, axis: int) -> list[tuple[Expr, Expr]]:
    return [root for node in formula.atoms(Positive) if (root := node.root()) and root[0] == box.axes[axis]]


def _jumps(box: Box, formula: Expr, axis: int, probes: Values) -> np.ndarray:
    """Follow each line's sharpest change by bisection. Returns where it proved a jump, or NaN: [cases, lines]."""
    cpu, lines = torch.device("cpu"), box.lines[axis]
    random = np.random.RandomState(0)
    count = 64 if len(box.axes) > 1 else 1
    variables = {name: column[:8, None, None] for name, column in probes.items()}
    for name, span in zip(box.names, box.lines):
        variables[name] = torch.from_numpy(random.uniform(span[0], span[-1], (1, count, 1)))

    def at(x: Tensor) -> Tensor:
        return torch.broadcast_tensors(Scope(variables | {box.names[axis]: x}, cpu)(formula), x)[0]

    inset = 4 * box.insets[axis]
    roots = [float(root[1]) for root in _roots(box, formula, axis) if root[1].is_Rational]
    beside = [place + shift for place in (*lines, *roots) for shift in (-inset, inset)]
    grid = np.union1d(np.linspace(lines[0], lines[-1], 1001)[1:-1] + 20 * inset, beside)
    x = torch.from_numpy(grid[(grid > lines[0]) & (grid < lines[-1])])
    values = at(x[None, None])
    change, slope = values.diff().abs(), (values.diff() / x.diff()).abs()
    around = torch.nn.functional.pad(slope, (1, 1), value=torch.inf)
    excess = (change - torch.minimum(around[..., :-2], around[..., 2:]) * x.diff()).nan_to_num(0, 0, 0)
    at_line = torch.from_numpy(np.abs(((x[1:] + x[:-1]) / 2).numpy()[:, None] - np.array(lines)).min(1) < inset)
    best = excess.masked_fill(at_line, -torch.inf).argmax(-1, keepdim=True)
    low, high = x[best], x[best + 1]
    for _ in range(45):
        middle = (low + high) / 2
        first = (at(middle) - at(low)).abs() >= (at(high) - at(middle)).abs()
        low, high = torch.where(first, low, middle), torch.where(first, middle, high)
    step, wider = (at(high) - at(low)).abs(), (at(high + 1e3 * inset) - at(low - 1e3 * inset)).abs()
    apart = (high[..., None] - x.new_tensor(lines)).abs().amin(-1) > 2e3 * inset
    jumps = (step > 1e-6 * torch.maximum(at(low).abs(), at(high).abs())) & (step > 0.4 * wider) & apart
    jumps &= step > 1e-12 * values.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
    digits = 12 - int(np.ceil(np.log10(max(abs(lines[0]), abs(lines[-1])))))
    return np.round(torch.where(jumps, high, torch.nan)[..., 0].numpy(), digits) + 0.0
