# Block descent without the rounding of psi.
name: nnm
dim: 16
lam: 0.0
mu: 0.0
shrinkage: 0.5
relaxed: 0.8
anchor: lowest
