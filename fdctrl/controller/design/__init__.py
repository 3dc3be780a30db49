"""The design of a controller on a small dense model. It needs only NumPy and SciPy."""
