# @package _global_
# Algorithm 4 of Duan, Ghauch and Kim, as published.
defaults:
  - override /solver: paper
  - _self_

model:
  name: paper
  dim: 8
  lam: 30.0
  mu: 0.0
  shrinkage: 0.0
  relaxed: 0.0
  anchor: zero
