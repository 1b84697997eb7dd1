# Ratings drawn from a planted Kolmogorov model. Used when no file is given.
planted:
  users: 1000
  items: 300
  dim: 6
  density: 0.2
  noise: 0.3
  seed: 0
