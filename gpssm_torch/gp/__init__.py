"""The sparse variational GP: q(u), its sufficient statistics, the transition and its frozen posterior."""
