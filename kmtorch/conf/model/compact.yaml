# Few events, for reading.
name: compact
dim: 12
anchor: lowest
lam: 0.0
mu: 0.0
shrinkage: 1.0
relaxed: 0.8
