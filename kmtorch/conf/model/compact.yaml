# Exactly dim events, by block descent.
name: compact
dim: 12
lam: 0.0
mu: 0.0
shrinkage: 1.0
relaxed: 0.8
anchor: lowest
