"""Packs a frozen model for the fused kernels, and runs them."""
