# A quarter of a square plate under unit tension, with an elliptic hole that is `aspect` times wider than high.
problem:
  parameters:
    aspect: {range: [1, 20], scale: log}
  let:
    edge_x: 4*min(1, 2 - 4*phi/pi)
    edge_y: 4*min(1, 4*phi/pi)
  domain: {s: [0, 1], phi: [0, pi/4, pi/2]}
  geometry:
    x: (1 - s)*cos(phi) + s*edge_x
    y: (1 - s)*sin(phi)/aspect + s*edge_y
  elasticity: {young: 1000, poisson: 0.3, plane: stress}
  boundary:
    phi_min: {dirichlet: [null, 0]}
    phi_max: {dirichlet: [0, null]}
    s_max: [{where: phi > pi/4, traction: [0, 1]}]
  outputs:
    peak: {value: syy, at: {s: 0, phi: 0}}
