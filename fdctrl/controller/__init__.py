"""A small controller that reads a few probes, and the estimate of a state from such readings."""
