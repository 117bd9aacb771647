# A circular front of steepness k and radius R: problem 9 of Mitchell's collection, NISTIR 7668.
problem:
  parameters:
    k: {range: [20, 100]}
    R: {range: [0.5, 0.8]}
  domain: {x: [0, 1], y: [0, 1]}
  exact: atan(k*(sqrt((x + 0.05)^2 + (y + 0.05)^2) - R))
