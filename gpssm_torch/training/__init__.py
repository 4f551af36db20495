"""Algorithm 1 of the paper: the learner, its starting points, and the Lightning module that drives it."""
