"""`BestRegion`, the result of `find_region`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd

from fdctrl.bounded.result import BoundedControl
from fdctrl.numerics.taping.untaped import Derived
from fdctrl.plotting.slices import Plane
from fdctrl.plotting.snapshots import plot_density
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.results.report import VerificationReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class BestRegion(Derived):
    """The outcome of `find_region`. It prints as the region's norm, beside the lower bound.

    Attributes:
        region: the `Function` that is 1 in the chosen cells and 0 elsewhere. It can be the `region`
            of a `ControlProblem`.
        measure: the total length, area or volume of those cells.
        norm: the least L² norm of a control in the region. It is that of the `solution`, which is
            switched off smoothly before T and keeps a margin. It is therefore a little above the
            exact least norm: by about 3% in one dimension, and 10% in more.
        density: the best density θ between 0 and 1, as a piecewise constant `Function`. Among all
            whose integral is the given measure, it lets a control v have the least ∬ v·v/θ.
        lower_bound: no region of the given measure has a control of a smaller norm. That is proved
            by duality, for the discretised equation and regions of whole cells. For a nonlinear
            equation it is the bound of the linearisation, which the `norm` may be below.
        problem: the problem with the chosen `region`.
        solution: the control that has the `norm`. It can be verified, simulated, drawn and saved.

    Examples:
        >>> heat, mesh, anywhere = fdctrl.Heat(0.1), UnitIntervalMesh(20), fdctrl.Box((0, 1))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=anywhere, final_time=1)
        >>> best = fdctrl.find_region(problem, 0.3, tolerance=1e-2)
        >>> round(best.measure, 6)
        0.3
        >>> axes = best.plot()
    """

    region: fd.Function
    measure: float
    norm: float
    density: fd.Function
    lower_bound: float
    problem: ControlProblem
    solution: BoundedControl

    @property
    def report(self) -> VerificationReport:
        """The passed replay of the `solution`."""
        assert self.solution.report is not None
        return self.solution.report

    def __repr__(self) -> str:
        figures = {"measure": self.measure, "norm": self.norm, "lower_bound": self.lower_bound}
        return f"BestRegion({', '.join(f'{key}={float(x):.4g}' for key, x in figures.items())})"

    def __str__(self) -> str:
        is_linear = self.solution._frozen.model.linear
        return (
            f"A region of measure {float(self.measure):.4g} has a control of norm "
            f"{float(self.norm):.4g}, which passes its replay.\n"
            f"No region within the given measure has one below {float(self.lower_bound):.4g}"
            f"{'' if is_linear else ', for the equation linearised about its target'}."
        )

    def plot(self, axes: "Axes | None" = None, *, plane: Plane | None = None) -> "Axes":
        """Draw the density, with the region in green, and return the axes.

        A 3D domain is drawn on a slice, whose `plane` is given as in `plot_snapshot`.
        """
        return plot_density(self.solution._frozen, self.density, axes, plane)
