"""Repeating a small torch computation without the Python that led to it.

One query is a few hundred calls on tiny tensors, the same for every case of a model, and two thirds of its time go to
the code between them. So the calls that depend on the case are recorded once, and then replayed, to the same digits.
No check is lost: whatever the code read from a tensor to choose its way is read again, and must come out the same.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from . import errors

P = ParamSpec("P")
T = TypeVar("T")

# Calls that use only the shape and the type of their first tensor.
BLIND = {"shape", "ndim", "dim", "size", "numel", "__len__", "device", "dtype", "requires_grad", "new_tensor"}
BLIND |= {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like"}
IN_PLACE = {"__setitem__", "__ior__", "__iand__"}  # beside those whose names end in one underscore
SELECTING = {"nonzero", "unique"}  # the result's shape depends on the values, as it does under a mask
LARGEST = 150_000  # entries of a tensor; above, the Python no longer counts, and a recording would hold much memory
MOST_PROGRAMS, MOST_MISSES = 3, 8


class Diverged(Exception):
    """The code would have gone another way for these inputs."""


class Unrecordable(Exception):
    pass


class Step(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    output: int | None  # None for a check


def one_step(function: Callable[P, T]) -> Callable[P, T]:
    """Marks work outside torch, which is replayed whole. It returns a tensor, or an object for other such steps."""

    @functools.wraps(function)
    def marked(*arguments: P.args, **options: P.kwargs) -> T:
        if has_torch_function(tensors := [value for value in arguments if isinstance(value, Tensor)]):
            return handle_torch_function(marked, tensors, *arguments, **options)
        return function(*arguments, **options)

    return marked


class Replayed:
    """Runs a function without gradients, whose tensors keep their shapes, faster from the third call on.

    The function returns tensors and something more, which must be the same whenever the code goes the same way.
    """

    def __init__(self) -> None:
        self._programs: list[tuple[Program, Any]] = []
        self._misses = 0  # calls in a row that no program served

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayed, ()

    def __call__(self, function: Callable[[], tuple[list[Tensor], T]], inputs: list[Tensor]) -> tuple[list[Tensor], T]:
        """`inputs` are all the tensors that `function` reads, and that may differ from call to call."""
        for program, more in self._programs if self._misses < MOST_MISSES else ():
            with contextlib.suppress(Diverged, RuntimeError, IndexError):  # the code itself will say what is wrong
                results, self._misses = program(inputs), 0
                return results, more
        self._misses += 1
        if not 1 < self._misses <= MOST_MISSES or len(self._programs) == MOST_PROGRAMS:
            return function()  # the first call fills the caches
        warnings = errors.warnings_given()
        with Recording(inputs) as recording:
            results, more = function()
        if errors.warnings_given() == warnings:  # a warning would not be given again
            if program := recording.program(inputs, results):
                self._programs.append((program, more))
            else:
                self._misses = MOST_MISSES
        return results, more


class Program:
    """Steps on numbered values, of which the first are the inputs. No step changes a value."""

    def __init__(self, constants: list[Any], steps: Sequence[Step], results: Sequence[int]) -> None:
        needed, kept = set(results), []
        for step in reversed(steps):
            if step.output is None or step.output in needed:
                # A value is let go after its last use, so that its memory is used again while it is in the cache.
                kept.append((step.function, step.inputs, step.output or -1, tuple(set(step.inputs) - needed)))
                needed.update(step.inputs)
        self._steps, self._results = kept[::-1], results
        self._values = [value if number in needed else None for number, value in enumerate([*constants, None])]

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        values: list[Any] = [*inputs, *self._values[len(inputs) :]]
        value = values.__getitem__
        with torch.inference_mode():
            for function, arguments, output, spent in self._steps:
                values[output] = function(*map(value, arguments))
                for number in spent:
                    values[number] = None
        return [value(number).clone() for number in self._results]


class Recording(TorchFunctionMode):
    """While it is entered, each torch call on what came from `inputs` adds a step. Other results are constants."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._whole = True
        self._constants: list[Any] = []  # by number; None for the values that vary
        self._steps: list[Step] = []
        self._varying: dict[int, tuple[int, Any, int]] = {}  # by id: its number, itself, and its version then
        for tensor in inputs:
            self._name(tensor, self._new())

    def program(self, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> Program | None:
        """If the recording is whole, and gives these results again."""
        with contextlib.suppress(Unrecordable, Diverged, RuntimeError):
            numbers = list(map(self._number, results))
            program = Program(self._constants, self._steps, numbers)
            if self._whole and all(map(torch.equal, program(inputs), results)):
                return program
        return None

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        if self._whole and any(map(self._varies, _leaves([arguments[name in BLIND :], *options.values()]))):
            try:
                return self._record(name, functools.partial(function, **options) if options else function, arguments)
            except Unrecordable:
                self._whole = False
        return function(*arguments, **options)

    def _varies(self, value: Any) -> bool:
        return id(value) in self._varying or isinstance(value, Tensor) and id(value._base) in self._varying

    def _record(self, name: str, function: Any, arguments: Sequence[Any]) -> Any:
        tensors = [leaf for leaf in _leaves(arguments) if isinstance(leaf, Tensor)]
        in_place = name in IN_PLACE or name.endswith("_") and not name.endswith("__")
        if any(isinstance(leaf, Tensor) for leaf in _leaves([*getattr(function, "keywords", {}).values()])):
            raise Unrecordable
        if any(tensor.numel() > LARGEST for tensor in tensors) or in_place and arguments[0]._base is not None:
            raise Unrecordable
        kept = arguments[0].clone() if in_place and not self._varies(arguments[0]) else arguments[0]
        inputs = tuple(map(self._number, (kept, *arguments[1:])))
        result = function(*arguments)
        if in_place:
            self._name(arguments[0], self._add(functools.partial(_on_a_copy, function), *inputs))
        elif name == "detach" or result is arguments[0]:
            self._name(result, inputs[0])
        elif isinstance(result, bool | int | float | str | np.ndarray) or name == "tolist":
            for tensor in tensors:  # the host has read them
                self._check(tensor.clone().equal, self._number(tensor))
        else:
            self._name(result, self._add(function, *inputs))
            if name in SELECTING or name == "__getitem__" and any(mask.dtype == torch.bool for mask in tensors[1:]):
                self._check(torch.empty_like(result).is_same_size, self._number(result))
        return result

    def _check(self, holds: Callable[[Tensor], bool], number: int) -> None:
        def check(found: Tensor) -> None:
            if not holds(found):
                raise Diverged

        self._steps.append(Step(check, (number,), None))

    def _new(self, constant: Any = None) -> int:
        self._constants.append(constant)
        return len(self._constants) - 1

    def _add(self, function: Callable[..., Any], *inputs: int) -> int:
        self._steps.append(Step(function, inputs, number := self._new()))
        return number

    def _name(self, value: Any, number: int) -> None:
        if isinstance(value, tuple | list):
            for index, item in enumerate(value):
                self._name(item, self._add(operator.itemgetter(index), number))
        else:
            self._varying[id(value)] = number, value, _version(value)

    def _number(self, value: Any) -> int:
        if self._varies(value):
            number, _, version = self._varying.get(id(value), (0, None, None))
            if _version(value) != version:  # a view of something that was changed since
                raise Unrecordable
            return number
        if any(map(self._varies, _leaves(value))):
            return self._add(lambda *items: items, *map(self._number, value))
        return self._new(value)


def _version(value: Any) -> int:
    """Rises whenever a tensor or a view of it is changed. Weights that were made in inference mode have none."""
    return value._version if isinstance(value, Tensor) and not value.is_inference() else 0


def _on_a_copy(function: Callable[..., Any], target: Tensor, *others: Any) -> Tensor:
    function(result := target.clone(), *others)
    return result


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _leaves(item)
    else:
        yield value
