"""The stage after the loop: candidates fitted with the states integrated out, validated, and mixed."""
