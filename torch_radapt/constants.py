"""Caches for tensors."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import torch

P = ParamSpec("P")
T = TypeVar("T")


def constant(function: Callable[P, T], size: int = 128) -> Callable[P, T]:
    """Cache a function's tensors. They are made outside inference mode, or autograd could never use them."""
    return cast(Callable[P, T], functools.lru_cache(maxsize=size)(torch.inference_mode(False)(function)))


def remembered(method: Callable[[Any], T]) -> "functools.cached_property[T]":
    """A cached property that keeps a graph if `self.tracked`, even when it is first asked for under no_grad."""

    @functools.wraps(method)
    def compute(self: Any) -> T:
        with torch.set_grad_enabled(self.tracked):
            return method(self)

    return functools.cached_property(compute)
