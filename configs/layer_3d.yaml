# Flow along x through a cube, with an outflow layer of width eps. The source and the boundary
# values follow from the exact solution.
problem:
  parameters:
    eps: {range: [5e-3, 5e-2], scale: log}
  domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
  diffusion: eps
  advection: [1, 0, 0]
  exact: (1 - exp((x - 1)/eps)) * cos(y) * cos(z)
degree: 2
