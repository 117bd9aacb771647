# Families with slanted, curved and moving fronts, beside the built-in ones.
ring:
  parameters: {k: [20, 100], R: [0.2, 0.3], a: [0.45, 0.55], b: [0.45, 0.55]}
  domain: {x: [0, 1], y: [0, 1]}
  exact: tanh(k*((x - a)^2 + (y - b)^2 - R^2)/(2*R))
oblique_plane:
  parameters: {k: [15, 40], m: [0.2, 0.5], n: [0.2, 0.5]}
  domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
  exact: tanh(k*(x - 0.5 - m*(y - 0.5) - n*(z - 0.5)))
moving_front:
  parameters: {k: [20, 100], b: [0.3, 0.6], c: [0, 0.1]}
  domain: {x: [0, 1]}
  time: {t: [0, 1]}
  diffusion: 0.01
  exact: tanh(k*(x - 0.2 - b*t - c*sin(pi*t)))
carried_gaussian:
  parameters: {a: [0.3, 0.5], b: [0.1, 0.4], w: [0.07, 0.1]}
  let: {spread: w^2 + 4e-3*t}
  domain: {x: [0, 1], y: [0, 1]}
  time: {t: [0, 1]}
  diffusion: 1e-3
  advection: [a, b]
  exact: w^2/spread*exp(-((x - 0.25 - a*t)^2 + (y - 0.3 - b*t)^2)/spread)
