"""`minimum_norm_control`: the control of least L² norm, computed with pyadjoint."""
