"""Numba kernels: arrays in, arrays out, and no knowledge of models.

Shapes use T for rows, D for states, U for inputs, E for channels, N for particles, S for sampled paths and M for
inducing points. A "padded" axis is rounded up to whole blocks, and its extra entries have no effect on a result.

The kernels neither allocate nor check bounds. The caller supplies every array, including results and scratch space,
as contiguous float64 unless stated. A kernel that takes `stop` returns early once `stop[0]` is set.

The compiler may fuse a product with the sum that uses it, so regrouping an expression can change its last bit.
"""
