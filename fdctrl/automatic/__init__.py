"""`find_control`: it chooses a discretisation, solves, replays, and improves what fell short."""
