"""The state-space model: the transition, the likelihoods, and their parameters by name."""
