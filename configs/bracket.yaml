# An L-shaped steel bracket in metres, clamped at the top and loaded at the end of its arm.
problem:
  parameters:
    angle: {range: [-1.5, 0]}
    poisson: {range: [0.2, 0.4]}
  domain: {x: [0, 0.04, 0.1], y: [0, 0.04, 0.1]}
  holes: ["x > 0.04 and y > 0.04"]
  elasticity: {young: 210e9, poisson: poisson, plane: stress}
  boundary:
    y_max: {dirichlet: [0, 0]}
    x_max: {traction: [1e7*cos(angle), 1e7*sin(angle)]}
  outputs:
    sag: {value: uy, at: {x: 0.1, y: 0.02}}
