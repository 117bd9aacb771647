# A straight front of steepness k that crosses y = 1/2 at x = s, with the slope m.
problem:
  parameters:
    k: {range: [20, 100]}
    s: {range: [0.4, 0.6]}
    m: {range: [-0.6, 0.6]}
  domain: {x: [0, 1], y: [0, 1]}
  exact: tanh(k*(x - s - m*(y - 0.5)))
