"""What a trained model does with data: sweeps in blocks, simulations and streams."""
