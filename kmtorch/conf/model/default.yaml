# The best model of ratings. With dim, it is learned by block descent.
name: default
dim: null
lam: 0.0
mu: 0.0
shrinkage: 1.0
relaxed: 0.8
anchor: lowest
factors: 23
tastes: null
levels: 8
