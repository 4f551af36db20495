"""Series, file readers and simulated systems. Nothing here knows about models."""
