"""Training under Lightning. `module` runs the loop and the stage, and the other files each take a job off it."""
