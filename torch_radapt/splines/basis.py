"""The Cox-de Boor recursion, run once per element on polynomial coefficients."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..constants import constant
from .knots import KnotVector
from .quadrature import Rule
from .sample import Sample


@constant
def _hats(device: torch.device) -> Tensor:
    return torch.tensor([[1.0, 0.0], [-1.0, 1.0]], dtype=torch.float64, device=device)


class BSplineBasis(nn.Module):
    """The B-splines of a knot vector, differentiable in its breakpoints."""

    def __init__(self, knots: KnotVector) -> None:
        super().__init__()
        self.knots = knots
        self.polynomials = self._cox_de_boor()

    def _cox_de_boor(self) -> Tensor:
        """[batch, N, power, function]: each element's B-splines in powers of t = (x - left end) / h.

        Powers of the local coordinate keep derivatives accurate on a tiny element beside a large one.
        """
        knots, degree = self.knots, self.knots.degree
        batch, device = len(knots.first), knots.first.device
        pieces = _hats(device).expand(batch, knots.elements, 2, 2)
        index = knots.first[..., None] + torch.arange(1, 2 * degree + 1, device=device)
        window = knots.knots.gather(1, index.flatten(1)).view(batch, -1, 1, 2 * degree)
        window = (window - window[..., degree - 1 : degree]) / knots.widths[..., None, None]
        for k in range(2, degree + 1):
            left, right = window[..., degree - k : degree], window[..., degree : degree + k]
            same, times_t = pad(pieces, (0, 0, 0, 1)), pad(pieces, (0, 0, 1, 0))
            rising = torch.addcmul(times_t, left, same, value=-1) / (right - left)
            pieces = pad(rising, (1, 0)) + pad(same - rising, (0, 1))
        return pieces

    def sample(self, rule: Rule) -> Sample:
        """The basis at the points of a rule."""
        return Sample(self.knots, self.polynomials, rule)

    def forward(self, x: Tensor, derivative: int = 0) -> Tensor:
        """Every B-spline, or a derivative, at `x` [batch, points]: [batch, points, size]."""
        return self.sample(Rule.at(self.knots, x[..., None])).dense(derivative)
