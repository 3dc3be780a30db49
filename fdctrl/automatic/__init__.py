"""`find_control`: it chooses a discretisation, solves, replays, and improves what fell short."""

from fdctrl.automatic.search import find_control

__all__ = ["find_control"]
