# One case without parameters, for `adapt`: a bend given as a NURBS patch, heated along its outer wall.
problem:
  domain: {u: [0, 1], v: [0, 1]}
  geometry:
    degrees: [1, 2]
    knots: [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]]
    control_points: [[[1, 0], [1, 1], [0, 1]], [[2, 0], [2, 2], [0, 2]]]
    weights: [[1, sqrt(0.5), 1], [1, sqrt(0.5), 1]]
  exact: exp(10*(x^2 + y^2 - 4))
degree: 2
