# The kink system with 10,000 training rows, learned from random segments of 100.
data:
  system: kink
  steps: 12500
  holdout: 0.2
  refit: false
model:
  state_dim: 1
  mode: svi
  segment_length: 100
