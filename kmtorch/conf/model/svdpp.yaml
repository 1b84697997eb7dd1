# Baseline: SVD++.
name: svdpp
dim: 32
lam: 13.0
lam_bias: 3.0
lam_implicit: 30.0
