# Biased matrix factorisation.
name: mf
dim: 32
lam: 13.0
lam_bias: 3.0
lam_implicit: null
