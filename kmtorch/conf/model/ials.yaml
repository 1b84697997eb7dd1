# Alternating least squares for implicit feedback.
name: ials
dim: 64
lam: 30.0
confidence: 3.0
