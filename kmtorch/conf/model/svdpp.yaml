# SVD++.
name: svdpp
dim: 32
lam: 15.0
lam_bias: 3.0
lam_implicit: 45.0
