"""True states from the replay's stepper: `simulate`, and the targets that fdctrl computes."""
