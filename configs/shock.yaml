# Burgers' equation: a shock of width 4 nu travels at the speed c. The exact solution gives the data and the error.
problem:
  parameters:
    nu: {range: [2e-3, 1e-2], scale: log}
    c: {range: [0.3, 0.6]}
  domain: {x: [0, 1]}
  time: {t: [0, 1]}
  diffusion: nu
  advection: [u]
  source: 0
  exact: c - 0.5*tanh((x - 0.2 - c*t)/(4*nu))
mesh: {warp: true}
