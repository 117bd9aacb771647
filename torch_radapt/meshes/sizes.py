"""Element sizes from densities (the paper's sections 2.3 and 4.1), and breakpoints from sizes."""

from collections.abc import Sequence

import torch
from torch import Tensor


def saturate(density: Tensor, cap: float) -> Tensor:
    """Centre the densities, then bound them by the cap T, so that sizes differ by exp(2 T) at most."""
    return cap * torch.tanh((density - density.mean(-1, keepdim=True)) / cap)


def softmax_shares(logits: Tensor, least: float) -> Tensor:
    """Shares that sum to 1 and are `least` or more each. A larger logit gives a larger element."""
    least = min(least, 0.5 / logits.shape[-1])
    return least + (1 - logits.shape[-1] * least) * logits.softmax(-1)


def water_fill(shares: Tensor, most: Tensor) -> Tensor:
    """min(λ shares, most) with the λ that keeps the sum at 1; `most` itself, scaled up, if that is too little."""
    order = (most / shares).argsort(-1)
    ranked, limits = shares.gather(-1, order), most.gather(-1, order)
    # With the first k capped, the others fill what is left; the true λ is the largest of these.
    scales = (1 - limits.cumsum(-1) + limits) / ranked.flip(-1).cumsum(-1).flip(-1)
    filled = torch.minimum(scales.amax(-1, keepdim=True) * shares, most)
    return filled / filled.sum(-1, keepdim=True)


def breakpoints_from(shares: Sequence[Tensor], lines: Sequence[float]) -> Tensor:
    """Join the element shares [batch, count] of the segments between `lines`: [batch, N + 1]."""
    parts = [shares[0].new_full((len(shares[0]), 1), lines[0])]
    for segment, low, high in zip(shares, lines, lines[1:]):
        parts += [low + (high - low) * segment[:, :-1].cumsum(1), torch.full_like(parts[0], high)]
    return torch.cat(parts, 1)


def insert_interfaces(breakpoints: Tensor, interfaces: Sequence[float], gap: float) -> Tensor:
    """The free split: sort the interfaces in, after moving away any breakpoint nearer than `gap`."""
    for interface in interfaces:
        distance = breakpoints.detach() - interface
        breakpoints = torch.where(
            distance.abs() < gap, breakpoints + torch.full_like(distance, 2 * gap).copysign(distance), breakpoints
        )
    return torch.cat([breakpoints, breakpoints.new_tensor(interfaces).expand(len(breakpoints), -1)], 1).sort().values


def least_share(low: float, high: float) -> float:
    """The smallest element, as a share of a segment, that floats at this offset hold with digits to spare."""
    return 1e-12 * max(abs(low), abs(high)) / (high - low)
