# A dense linear autoencoder.
name: ease
lam: 300.0
