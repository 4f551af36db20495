"""Held-out scores, fixed points and limit cycles."""
