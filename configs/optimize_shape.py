"""Find the elliptic hole with the least stress in a plate that is pulled twice as hard along y as along x.

In an infinite plate the answer is known: the hole's axes are in the ratio of the loads, and its stress is 3 all round.
"""

import torch

import torch_radapt as ra

problem = ra.Problem(
    parameters={"ratio": {"range": [0.5, 4]}},
    let={"r": "40^s"},
    domain={"s": [0, 1], "phi": [0, "pi/2"]},
    geometry={"x": "r*cos(phi)", "y": "(r + ratio - 1)*sin(phi)"},
    elasticity={"young": 1, "poisson": 0.3, "plane": "stress"},
    boundary={
        "phi_min": {"dirichlet": [None, 0]},
        "phi_max": {"dirichlet": [0, None]},
        "s_max": {"traction": ["cos(phi)", "2*sin(phi)"]},
    },
    outputs={"power": {"integral": "von_mises^32", "over": "s_min"}, "length": {"integral": 1, "over": "s_min"}},
)
logarithm = torch.zeros((), dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([logarithm], max_iter=8, line_search_fn="strong_wolfe")


def peak():
    """A smooth stand-in for the largest stress on the hole."""
    optimizer.zero_grad()
    outputs = ra.solve(problem, {"ratio": logarithm.exp()}, elements=(14, 8)).outputs
    value = (outputs["power"] / outputs["length"]).sum() ** (1 / 32)
    value.backward()
    return value


optimizer.step(peak)
ratio, stress = logarithm.exp().item(), peak().item()
print(f"height / width = {ratio:.3f}, stress = {stress:.3f}")
