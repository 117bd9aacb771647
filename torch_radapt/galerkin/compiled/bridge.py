"""Compiling a kernel, and running a kernel and its adjoint as one autograd node."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from ...linalg.lapack import one_blas_thread

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # nowhere to keep the machine code
        return numba.njit(**OPTIONS)(function)


def is_stored(kernel: Any) -> bool:
    """Whether its machine code is in memory, or on disk and newer than its source."""
    source = Path(kernel.py_func.__code__.co_filename)
    stored = Path(kernel.stats.cache_path or source).glob(f"{source.stem}.{kernel.__name__}-*.nbi")
    return bool(kernel.signatures) or any(index.stat().st_mtime >= source.stat().st_mtime for index in stored)


inlined = numba.njit(inline="always", **OPTIONS)


def one_blas_thread_in(function: Callable[..., Any]) -> Any:
    def limited(*arguments: Any) -> Any:
        with one_blas_thread():
            return function(*arguments)

    return limited


def array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


class _Pair(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Any, adjoint: Any, fixed: tuple, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.adjoint, ctx.fixed = adjoint, fixed
        result = forward(*map(array, inputs), *fixed)
        return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise RuntimeError("the solve has first derivatives only: leave out create_graph=True")
        inputs = [array(tensor) for tensor in ctx.saved_tensors]
        gradients = [np.zeros(part.shape) for part in inputs]
        ctx.adjoint(*inputs, *ctx.fixed, *map(array, seeds), *gradients)
        return None, None, None, *map(torch.from_numpy, gradients)


def run(forward: Any, adjoint: Any, inputs: list[Tensor], *fixed: Any) -> Any:
    """`forward(*inputs, *fixed)`; `adjoint(*inputs, *fixed, *seeds, *gradients)` adds to the gradients."""
    return _Pair.apply(forward, adjoint, fixed, *inputs)
