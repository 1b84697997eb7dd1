# Baseline: the normalised non-negative model, with psi anywhere in [0, 1].
name: nnm
dim: 16
anchor: lowest
lam: 0.0
mu: 0.0
shrinkage: 0.5
relaxed: 0.8
