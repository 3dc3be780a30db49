"""Multigrid that coarsens in space alone, and smooths on patches that span all time."""

from fdctrl.solvers.multigrid.cycle import Multigrid
from fdctrl.solvers.multigrid.grids import Grid, coarser_grids
from fdctrl.solvers.multigrid.resolution import Resolution

__all__ = ["Grid", "Multigrid", "coarser_grids", "Resolution"]
