"""Checked series, clocks, batches and simulated systems."""
