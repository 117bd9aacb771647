"""SOAP (Vyas et al., 2024): Adam, run in the eigenvectors of each weight matrix's gradient covariances.

A step's cost is that of its solves, so an optimizer that needs fewer steps is worth its small matrices.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY, REFRESH = 0.9, 0.98, 10


def _rotated(matrix: Tensor, bases: list[Tensor], back: bool = False) -> Tensor:
    if not bases:
        return matrix
    return bases[0] @ matrix @ bases[1].T if back else bases[0].T @ matrix @ bases[1]


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    weight.sub_(self._direction(weight.grad, self.state[weight]), alpha=group["lr"])
        return loss

    def _direction(self, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        if not state:
            sides = gradient.shape if gradient.ndim == 2 else ()
            state |= {"count": 0, "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
            state["covariances"] = [gradient.new_zeros(size, size) for size in sides]
            state["bases"] = [torch.eye(size, dtype=gradient.dtype, device=gradient.device) for size in sides]
        count = state["count"] = state["count"] + 1
        state["mean"].lerp_(gradient, 1 - MOMENTUM)
        state["square"].lerp_(_rotated(gradient, state["bases"]).square(), 1 - MEMORY)
        scale = (state["square"] / (1 - MEMORY**count)).sqrt_().add_(1e-8).mul_(1 - MOMENTUM**count)
        direction = _rotated(_rotated(state["mean"], state["bases"]) / scale, state["bases"], back=True)
        for covariance, side in zip(state["covariances"], (gradient, gradient.t())):
            covariance.addmm_(side, side.T, beta=MEMORY)
        if state["bases"] and count % REFRESH == 3:
            bases = [torch.linalg.eigh(covariance).eigenvectors for covariance in state["covariances"]]
            # The mean squares move to the new directions as if the old ones were uncorrelated.
            overlaps = [(old.T @ new).square() for old, new in zip(state["bases"], bases)]
            state["square"], state["bases"] = _rotated(state["square"], overlaps), bases
        return direction
