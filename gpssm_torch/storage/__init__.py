"""The stored format and its files."""
