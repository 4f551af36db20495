"""Sorted spikes, from the field's files and objects."""
