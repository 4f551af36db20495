"""Interchangeable ways to sample q(x), behind the protocols of `ssm/protocol.py`.

`auxiliary.py` makes the model to be smoothed. `particle.py`, `kalman.py`, `parallel.py` and `variational.py` smooth
it, in batched PyTorch or through the kernels of `cpu/`. Shapes have B sequences of T rows, N particles, S samples,
D states and E channels. A "root" of a covariance is a factor R for which R Rᵀ is that covariance.
"""
