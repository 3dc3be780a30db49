"""True states from time stepping: `simulate`, and the targets that fdctrl computes."""
