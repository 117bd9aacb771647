# A flow at the angle theta carries a step, which enters at y = c, across the square.
problem:
  parameters:
    eps: {range: [3e-4, 3e-3], scale: log}
    theta: {range: [0.3, 0.8]}
    c: {range: [0.15, 0.25]}
  let: {inflow: (1 + tanh(60*(y - c)))/2}
  domain: {x: [0, 1], y: [0, 1]}
  diffusion: eps
  advection: [cos(theta), sin(theta)]
  boundary:
    default: {neumann: 0}
    x_min: {dirichlet: inflow}
    y_min: {dirichlet: inflow}
