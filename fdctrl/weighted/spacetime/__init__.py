"""The space-time cylinder, its time layers, and the weights on it."""
