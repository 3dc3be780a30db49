"""`find_control`, which chooses a discretisation and refines it until the replay passes."""
