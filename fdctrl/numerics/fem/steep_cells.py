"""The cells in which smooth data change too steeply for an ordinary quadrature rule.

Such a rule would find another integral for a narrow Gaussian on each mesh, depending on where its
few points happen to lie.
"""

import firedrake as fd
import numpy as np
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.numerics.fem.formulas import as_formula
from fdctrl.numerics.fem.levels import HALF_WIDTH_OF_A_STEP, smooth_levels
from fdctrl.numerics.fem.numbering import owned_cells
from fdctrl.numerics.fem.point_rules import MeshPoints, NodalValues, lattice_rule
from fdctrl.numerics.fem.sampling import comes_near_zero


def steep_cells(mesh: fd.MeshGeometry, data: Expr) -> np.ndarray:
    """Return the mask of this rank's cells in or beside which the data make a whole smooth step.

    The flank of an exponential counts as such a step.
    """
    is_steep = np.zeros(owned_cells(mesh), dtype=bool)
    cells = np.arange(len(is_steep))
    levels = [level for level in smooth_levels(data) if extract_domains(level)]
    for formula in filter(None, map(as_formula, levels)):
        nodal = NodalValues(mesh, formula.functions)
        for points in MeshPoints.in_batches(nodal, cells, lattice_rule(mesh.ufl_cell())):
            (samples,) = points.values(formula.expression)
            with np.errstate(invalid="ignore"):
                is_wide = np.ptp(samples, axis=1) > 2 * HALF_WIDTH_OF_A_STEP
            is_steep[points.cells] |= is_wide & comes_near_zero(samples)
    return is_steep
