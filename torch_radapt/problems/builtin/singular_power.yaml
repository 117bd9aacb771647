# Experiment 1 of the paper: a power singularity at x = 0.
problem:
  parameters:
    nu: {range: [1.55, 1.95]}
  samples: 448
  domain: {x: [0, 1]}
  exact: x**nu
  boundary:
    x_min: {dirichlet: 0}
    x_max: {neumann: nu}
