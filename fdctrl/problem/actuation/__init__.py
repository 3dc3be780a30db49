"""Where and how the control acts, with one file for each kind of control."""
