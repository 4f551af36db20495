"""The stage after the loop: candidates, their validation, and the mixture of the best. Begin with `stage`."""
