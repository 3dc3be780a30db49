"""Warnings attributed to the user's calling line, however deep inside fdctrl they arise."""

import inspect
import warnings


def warn(message: str) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("fdctrl", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
