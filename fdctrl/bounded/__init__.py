"""Controls within bounds, planned by convex programmes on a small model of the equation."""
