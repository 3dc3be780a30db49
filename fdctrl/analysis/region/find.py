"""`find_region`: the region of a given measure in which the least control is least."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from fdctrl.analysis.region.cells import AllowedCells, with_round_off
from fdctrl.analysis.region.density import BestDensity, best_density
from fdctrl.analysis.region.model import CellModel
from fdctrl.analysis.region.result import BestRegion
from fdctrl.analysis.region.rounding import good_regions
from fdctrl.bounded.planner import Planner
from fdctrl.bounded.search import BoundedSearch
from fdctrl.numerics.fem.quadrature import data_norm
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import TIGHT, positive_number, tolerance_below_one
from fdctrl.numerics.support.errors import Failure, ToleranceError
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.checks.magnitude import check_deviation
from fdctrl.problem.checks.steady import what_changes_in_time
from fdctrl.problem.control_problem import ControlProblem, frozen, thawed
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement
from fdctrl.verification.search import FIRST_DEGREE

# A region of scattered cells gives the state fine features, which the mesh resolves less well. So
# the first control aims at this share of the allowed distance, which leaves a wide margin.
_FIRST_AIM = 0.6
_OUT_OF_REACH = Failure(
    "actuation",
    "The cells hardly reach some part of the state by T. Raise the measure or the tolerance, "
    "lengthen final_time, or give the problem a larger region to choose from. If the equation is "
    "very unstable, shorten final_time instead.",
)
_FAILURES = {
    "actuation": _OUT_OF_REACH,
    "bounds": _OUT_OF_REACH,  # The bounded search says this if its plans do not settle.
    "resolution": Failure(
        "resolution",
        "The mesh does not resolve the controlled state: refine it, or raise the tolerance. An "
        "unstable equation magnifies every error, so it may also need a shorter final_time.",
    ),
    "tolerance": Failure(
        "tolerance",
        "The state decays or grows so much by itself that round-off hides the allowed distance. "
        "Shorten final_time, or raise the tolerance.",
    ),
}


@untaped
@progress.task("finding a region")
def find_region(problem: ControlProblem, measure: float, *, tolerance: float = TIGHT) -> BestRegion:
    """Choose the cells, of at most this total measure, in which the least control is least.

    The region is first relaxed to a density between 0 and 1. That problem is convex, so its
    solution bounds the norm from below for every region. The density is then rounded to whole
    cells, and a control in those cells is replayed. The cells need not be connected.

    A nonlinear equation is linearised about its steady target to choose the cells, and the lower
    bound is then that of the linearised equation. The replay is always on the equation itself.

    Args:
        problem: a problem whose control is a free field without bounds, and whose coefficients are
            constant in time. The cells are chosen within its `region`. To allow all cells, give
            it a `Box` that covers the domain.
        measure: the greatest total length, area or volume of the cells. In an axisymmetric problem
            it is the volume of the body of revolution.
        tolerance: the final distance that the control must reach, as in `find_control`.

    Returns:
        A `BestRegion`.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the problem is not as described.
        ToleranceError: if no control in the chosen cells passes its replay.

    Examples:
        >>> heat, mesh, anywhere = fdctrl.Heat(0.1), UnitIntervalMesh(20), fdctrl.Box((0, 1))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=anywhere, final_time=1)
        >>> best = fdctrl.find_region(problem, 0.3, tolerance=1e-2)
        >>> best.report.passed, bool(best.lower_bound < best.norm < 1.2 * best.lower_bound)
        (True, True)
    """
    data = frozen(problem)
    measure = positive_number("measure", measure)
    requirement = Requirement(tolerance_below_one(tolerance))
    _check_problem(data)
    cells = AllowedCells(data)
    if with_round_off(measure) < cells.measures.min():
        raise ValueError(
            f"no whole cell fits in the measure {measure:g}, as the smallest in the region has "
            f"{cells.measures.min():.3g}: raise the measure, or refine the mesh"
        )
    model = CellModel(data, FIRST_DEGREE, cells, requirement)
    relaxed = best_density(model, cells.measures, measure)
    masks = good_regions(model, cells, relaxed.values, measure)
    del model  # Its memory is needed for the replay.
    if not masks:
        message = f"no control in a region of this measure was found.\n{_OUT_OF_REACH.message}"
        raise ToleranceError(message, cause=_OUT_OF_REACH.cause)
    *preferred, last = masks
    for mask in preferred:
        try:
            return _confirmed(data, cells, mask, relaxed, requirement)
        except ToleranceError:
            continue  # The mesh may resolve the control in a more compact region.
    return _confirmed(data, cells, last, relaxed, requirement)


def _check_problem(problem: FrozenProblem) -> None:
    if problem.span.shapes:
        raise ValueError(
            "find_region chooses cells for a control that is a free field. To choose among "
            "Actuators, call find_placement"
        )
    if not problem.has_field_in_cells:
        raise ValueError(
            "find_region chooses cells, so the problem's region must not be a Boundary. To choose "
            "among parts of a wall, state them as Actuators and call find_placement"
        )
    if problem.is_bounded:
        raise ValueError(
            "find_region cannot keep bounds or state_bounds. Set both to None, and give them to "
            "the result's `problem` afterwards"
        )
    if problem.computed and problem.computed.control is not None:
        raise ValueError(
            "find_region needs a target that no control has to hold, since the holding control "
            "would change with the region. To choose the actuators for a SetPoint, call "
            "find_placement"
        )
    if cause := what_changes_in_time(problem):
        raise ValueError(
            f"find_region needs a problem that is constant in time, but {cause}. Choose the region "
            "for typical constant data, and then call find_control with it"
        )
    deviation = problem.resolved(FIRST_DEGREE).initial_deviation
    distance = data_norm(problem.mesh, deviation)
    check_deviation(deviation, problem.mesh, distance)
    if not distance:
        raise ValueError(
            "the state starts on the target, so no region needs any control. Give the problem the "
            "`initial` state for which the region is to be best"
        )


def _confirmed(
    problem: FrozenProblem,
    cells: AllowedCells,
    mask: np.ndarray,
    relaxed: BestDensity,
    requirement: Requirement,
) -> BestRegion:
    """Return the result for the cells in `mask`, once a control there has passed its replay."""
    region = cells.field(1.0 * mask, "region")
    problem = _acting_in(problem, region)
    solution = _LeastControlSearch(problem, requirement).find()
    return BestRegion(
        region=region.copy(deepcopy=True),
        measure=float(cells.measures @ mask),
        norm=solution.control_norm,
        density=cells.field(relaxed.values, "density"),
        lower_bound=relaxed.lower_bound,
        problem=thawed(problem),
        solution=solution,
    )


def _acting_in(problem: FrozenProblem, region: fd.Function) -> FrozenProblem:
    """Return the problem with another region. It keeps any target that has been computed."""
    place = replace(problem.place, indicator=region)
    return replace(problem, place=place, known=problem.known_of("target"))


class _LeastControlSearch(BoundedSearch):
    """Finds the field of least norm, as the bounded field whose bounds are infinite."""

    sought = "control in a region of this measure"

    def __init__(self, problem: FrozenProblem, requirement: Requirement) -> None:
        infinite = np.full(len(problem.place.components), np.inf)
        super().__init__(replace(problem, bounds=(-infinite, infinite)), requirement)

    def _new_planner(self, degree: int) -> Planner:
        planner = super()._new_planner(degree)
        chooser = planner.chooser
        chooser.aim = _FIRST_AIM
        if self.problem.mesh.topological_dimension == 1:  # The finest time grid costs little there.
            chooser.grid = chooser.grid._replace(level=chooser.reduction.unknowns.finest)
        return planner

    def explained(self, failure: Failure) -> Failure:
        """Replace any advice about bounds or `within`, which this search does not have."""
        return _FAILURES.get(failure.cause, failure)
