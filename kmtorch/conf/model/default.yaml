# The most accurate Kolmogorov model, or with dim one of exactly that many events.
name: default
dim: null
anchor: lowest
# With dim:
lam: 0.0
mu: 0.0
shrinkage: 1.0
relaxed: 0.8
# Without dim:
factors: 23
tastes: 48
levels: 8
