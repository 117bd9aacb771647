# Experiment 3 of the paper: fronts of steepness t at x = s1 and y = s2, on the grid of Aballay et al.
problem:
  parameters:
    t:  # 21 - geomspace(1, 20, 20)
      values: [1, 3.917370066, 6.409187727, 8.537527676, 10.35540986, 11.90812029, 13.23433918,
               14.3671045, 15.33463504, 16.16103335, 16.86688617, 17.4697773, 17.9847256,
               18.42455916, 18.80023486, 19.12111131, 19.39518199, 19.62927439,
               19.82922009, 20]
    s1: {range: [0.1, 0.9], points: 10}
    s2: {range: [0.1, 0.9], points: 10}
  domain: {x: [0, 1], y: [0, 1]}
  exact: (atan(t*(x - s1)) + atan(t*s1)) * (atan(t*(y - s2)) + atan(t*s2))
  boundary:
    default: {dirichlet: 0}
    x_max: neumann
    y_max: neumann
