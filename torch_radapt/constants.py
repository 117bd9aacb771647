"""A cache for tensors that depend on sizes and the device alone."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import torch

P = ParamSpec("P")
T = TypeVar("T")


def constant(function: Callable[P, T], size: int = 128) -> Callable[P, T]:
    """Cache a function's tensors. They are made outside inference mode, or autograd could never use them."""
    return cast(Callable[P, T], functools.lru_cache(maxsize=size)(torch.inference_mode(False)(function)))
