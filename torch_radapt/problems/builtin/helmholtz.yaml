# Experiment 2 of the paper: a wave crosses into a second material; c is the ratio of the wavenumbers.
problem:
  parameters:
    c: {range: [1.5, 6]}
  samples: 100
  exclude: abs(sin(5*pi*c/2)) < sin(5*pi*0.02/2)  # within 0.02 of a resonance, a multiple of 0.4
  domain: {x: [0, 0.5, 1]}
  diffusion: where(x < 0.5, 1, 4)
  reaction: where(x < 0.5, -25*pi**2*c**2, -100*pi**2)
  source: 0
  exact: >
    where(x < 0.5,
          -sin(5*pi*c*x) / (2*sin(5*pi*c/2)),
          sin(5*pi*(x - 1))/2 - c*cos(5*pi*(x - 1)) / (8*tan(5*pi*c/2)))
  boundary:
    x_min: {dirichlet: 0}
    x_max: {neumann: 10*pi}
