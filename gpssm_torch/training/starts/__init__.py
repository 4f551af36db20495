"""From settings and data to a model that is ready for the loop."""
