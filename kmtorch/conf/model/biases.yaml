# A bias for each user and each item.
name: biases
dim: 0
lam: 13.0
lam_bias: 3.0
lam_implicit: null
