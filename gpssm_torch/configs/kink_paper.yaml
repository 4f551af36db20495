# The kink system with the paper's own settings: a bootstrap fixed-lag smoother, and its bound.
data:
  system: kink
  steps: 625
  holdout: 0.2
  refit: false
model:
  state_dim: 1
  objective: paper
  proposal: bootstrap
  num_particles: 1000
  lag: 10
