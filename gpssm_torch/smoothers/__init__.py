"""Interchangeable ways to sample q(x), behind the protocols of `protocol.py`."""
