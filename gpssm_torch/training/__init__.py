"""A fit: a plan, a start, Algorithm 1 of the paper, and one stage after it. Begin with `lightning.module`."""
