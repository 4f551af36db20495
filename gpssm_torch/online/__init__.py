"""Online learning: each row goes into q(u), and each block of rows is reviewed."""
