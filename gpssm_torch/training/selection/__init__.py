"""The stage after the loop: candidates, their validation, and the weights of those that join the mixture."""
