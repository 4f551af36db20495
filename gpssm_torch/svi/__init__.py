"""Stochastic variational inference: the paper's Algorithm 1. Begin with `learner.py`, which holds one iteration."""
