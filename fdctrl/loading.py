"""`load`, which opens any saved result."""

from mpi4py import MPI
from pyadjoint import no_annotations

from fdctrl.bounded.result import BoundedControl
from fdctrl.controller.controller import Controller
from fdctrl.results.io.archive import open_archive
from fdctrl.results.io.files import FilePath
from fdctrl.results.result import restored_result
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.weighted.feedback.law import FeedbackLaw
from fdctrl.weighted.solution.control_solution import ControlSolution


@no_annotations
def load(
    path: FilePath, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> ControlSolution | BoundedControl | MinimumNormControl | FeedbackLaw | Controller:
    """Read a result that `save` wrote, on any number of ranks. No code stored in the file is run.

    Args:
        path: the file.
        comm: the MPI communicator over which to distribute the mesh.

    Returns:
        The result that was saved, such as a `ControlSolution` or a `FeedbackLaw`. It has its
        problem and its mesh.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if the file is truncated, damaged, not fdctrl's or of a newer format, or if the
            path is a pipe or a device. A file that another program has changed counts as damaged,
            but one that it has only locked loads as usual.

    Examples:
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1),
        ...     UnitIntervalMesh(10),
        ...     initial=1,
        ...     region=fdctrl.Box((0.2, 0.6)),
        ...     final_time=1,
        ... )
        >>> fdctrl.find_control(problem, tolerance=1e-2).save("rod.h5")
        >>> fdctrl.load("rod.h5").report.passed
        True
    """
    with open_archive(path, comm) as archive:
        return restored_result(archive)
