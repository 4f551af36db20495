"""The sparse variational GP: q(u), its statistics, the frozen posterior and sampled functions. No notion of time."""
