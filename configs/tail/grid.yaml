layers: 5 # The loss is taken after this many layers of the tail.
problems: 20
grid:
  beta: [0.8, 0.9, 1.0, 1.1]
  phi: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
