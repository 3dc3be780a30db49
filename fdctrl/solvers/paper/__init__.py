"""Solvers for the paper's formulations."""

from fdctrl.solvers.paper.discretisation import PaperDiscretisation

__all__ = ["PaperDiscretisation"]
