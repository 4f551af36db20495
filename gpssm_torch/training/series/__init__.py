"""The second-order stage for a series without inputs: transforms, trends, seasons and chains of lags."""
