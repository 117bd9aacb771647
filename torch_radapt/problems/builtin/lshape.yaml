# Experiment 4 of the paper: three materials around a re-entrant corner.
problem:
  parameters:
    sigma1: {range: [0.1, 10], scale: log, points: 20}
    sigma2: {range: [0.1, 10], scale: log, points: 20}
  domain: {x: [0, 0.5, 1], y: [0, 0.5, 1]}
  holes: ["x > 0.5 and y < 0.5"]
  diffusion: where(y < 0.5, sigma1, where(x < 0.5, 1, sigma2))
  source: 1
  norm: weighted
  reference: true
