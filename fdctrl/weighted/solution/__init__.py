"""The result of a solve: its fields at any time, their norms, and its storage in a file."""
