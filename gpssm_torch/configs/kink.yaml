# The paper's kink system: 500 simulated rows to train on, and 125 more to score.
data:
  system: kink
  steps: 625
  holdout: 0.2
  refit: false
model:
  state_dim: 1
