"""The box that the knots live in: its axes, the blocks between its interfaces, and its holes."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr, S

from ..errors import InputError
from .evaluation import Scope
from .files import mapping, sequence
from .formulas import constant_value, parse
from .symbolic import Coordinate, Positive, Select, coordinates, number

MOST_BLOCKS = 1000
Block = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Side:
    """A part of the boundary on the line `index` of `axis`, with its outward normal along `direction`."""

    name: str
    axis: int
    index: int
    direction: int
    blocks: np.ndarray  # which blocks of the other axes it covers; length 1 along `axis`


class Box:
    def __init__(self, domain: object) -> None:
        domain = mapping(domain, "domain")
        if not 1 <= len(domain) <= 3:
            raise InputError("domain needs one to three axes, as in domain: {x: [0, 1], y: [0, 1]}")
        self.names = tuple(map(str, domain))
        self.axes = tuple(Coordinate(name, real=True) for name in self.names)
        self.lines = tuple(
            tuple(constant_value(value, f"domain.{name}") for value in sequence(values, f"domain.{name}"))
            for name, values in domain.items()
        )
        for name, lines in zip(self.names, self.lines):
            if len(lines) < 2 or any(a >= b for a, b in itertools.pairwise(lines)):
                raise InputError(f"domain.{name} must be two or more rising numbers, not {list(lines)}")
        shape = [len(lines) - 1 for lines in self.lines]
        if np.prod(shape) > MOST_BLOCKS:
            raise InputError(f"the interfaces make more than {MOST_BLOCKS} blocks: declare fewer")
        self.active = np.ones(shape, bool)
        self._constant: dict[Expr, bool] = {}
        # A few roundings' worth of distance: enough to be on one side of a line.
        self.insets = tuple(2e-15 * max(abs(lines[0]), abs(lines[-1])) for lines in self.lines)

    def remove(self, hole: object, names: Mapping[str, Expr]) -> None:
        """Take out the blocks in which a condition holds."""
        condition = parse(hole, names, "holes")
        if condition.free_symbols - set(self.axes):
            raise InputError("holes cannot depend on parameters: use the axes alone")
        shares = np.concatenate([[1e-6], np.linspace(0.02, 0.98, 25), [1 - 1e-6]])
        found = False
        for block in np.ndindex(self.active.shape):
            spans = [np.interp(shares, (0, 1), lines[i : i + 2]) for lines, i in zip(self.lines, block)]
            points = map(torch.from_numpy, np.meshgrid(*spans, indexing="ij", sparse=True))
            inside = Scope(dict(zip(self.names, points)), torch.device("cpu"))(condition) != 0
            if inside.any() and not inside.all():
                raise InputError(f"the hole '{hole}' cuts through a block: add its edges to domain as interfaces")
            found |= bool(inside.all())
            self.active[block] &= not inside.all()
        if not found or not self.active.any():
            raise InputError(f"the hole '{hole}' removes {'every' if found else 'no'} block: check it against domain")

    def sides(self) -> Iterator[Side]:
        for axis, name in enumerate(self.names):
            count = self.active.shape[axis]
            padded = np.pad(self.active, [(int(a == axis),) * 2 for a in range(len(self.names))])
            for index in range(count + 1):
                before, after = padded.take([index], axis), padded.take([index + 1], axis)
                label = {0: f"{name}_min", count: f"{name}_max"}.get(index, "holes")
                for direction, blocks in ((1, before & ~after), (-1, after & ~before)):
                    if blocks.any():
                        yield Side(label, axis, index, direction, blocks)

    def within(self, expression: Expr, block: Block) -> Expr:
        """`expression` with the conditions settled that cannot change within a block."""
        settled = {}
        for condition in expression.atoms(Positive):
            if (root := condition.root()) and root[1].is_Rational:
                axis = self.axes.index(root[0])
                low, high = self.lines[axis][block[axis] : block[axis] + 2]
                if not low + self.insets[axis] / 2 < float(root[1]) < high - self.insets[axis] / 2:
                    settled[condition] = condition.xreplace({root[0]: number((low + high) / 2)})
        return expression.xreplace(settled)

    def masked(self, expression: Expr, fill: Expr = S.Zero) -> Expr:
        """`expression` outside the holes, and `fill` in them."""

        def nested(tail: Block) -> Expr:
            axis = len(self.axes) - 1 - len(tail)
            if axis < 0:
                return self.within(expression, tail) if self.active[tail] else fill
            result = nested((0, *tail))
            for index, line in enumerate(self.lines[axis][1:-1], 1):
                result = Select(Positive(self.axes[axis] - number(line)), nested((index, *tail)), result)
            return result

        return expression if self.active.all() else nested(())

    def constant_in_blocks(self, expression: Expr) -> bool:
        if expression not in self._constant:
            blocks = np.ndindex(self.active.shape)
            self._constant[expression] = not any(coordinates(self.within(expression, b)) for b in blocks)
        return self._constant[expression]
