"""What a trained model does with data: filtering and smoothing, forecasts from a mixture, and their results."""
