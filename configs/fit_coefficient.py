"""Recover a conductivity and a loss rate from noisy temperatures, through the solver's gradients."""

import torch

import torch_radapt as ra

problem = ra.Problem(
    parameters={"k": {"range": [0.1, 10]}, "loss": {"range": [0.1, 100]}},
    domain={"x": [0, 0.5, 1], "y": [0, 1]},
    diffusion="where(x < 0.5, 1, k)",
    reaction="loss",
    source=lambda x, y: 50 * x * torch.sin(torch.pi * y),
)
random = torch.Generator().manual_seed(0)
x, y = torch.rand(2, 40, generator=random, dtype=torch.float64)
measured = ra.solve(problem, {"k": 3.0, "loss": 8.0}, elements=24)(x, y)
measured += 1e-3 * torch.randn(measured.shape, generator=random, dtype=torch.float64)

logs = torch.zeros(2, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([logs], max_iter=30, line_search_fn="strong_wolfe")


def misfit():
    optimizer.zero_grad()
    k, loss = logs.exp()
    value = (ra.solve(problem, {"k": k, "loss": loss}, elements=8)(x, y) - measured).square().sum()
    value.backward()
    return value


optimizer.step(misfit)
k, loss = logs.exp().tolist()
print(f"k = {k:.3f} (true 3), loss = {loss:.3f} (true 8)")
