"""Independent checks of a control by time stepping, with no weights and no space-time mesh."""
