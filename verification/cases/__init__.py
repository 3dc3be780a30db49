"""The problems that the studies and the tests solve."""
