"""Checks on a mesh, or on a single expression. All are collective: every rank raises, or none does.

The argument `name` is what a message calls the expression.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from ufl.classes import Expr, Zero
from ufl.domain import extract_domains

from fdctrl.numerics.fem.expressions import assignables, depends_on, lazy_fields, series_in
from fdctrl.numerics.fem.numbering import is_polynomial, is_real
from fdctrl.numerics.fem.sampling import Sampler, cell_volumes, check_in_cells, collapsed_cell
from fdctrl.numerics.fem.views import without_views
from fdctrl.numerics.support.parallel import anywhere, smallest, total
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.regions import WholeCells

_SUPPORTED_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron")
# The user is warned if the cells wholly inside a region leave out more than this fraction of it.
_TOLERATED_LOSS = 0.2
# A `TimeSeries` may start after 0, or end before T, by this fraction of T.
_TIME_TOLERANCE = 1e-9
# The values of an indicator may differ from 0 or 1 by this much.
_INDICATOR_TOLERANCE = 1e-10


def check_mesh(mesh: object) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded:
        raise ValueError(
            "the mesh is already extruded, and fdctrl must itself extrude it in time. Mesh the "
            "same domain without extrusion, as RectangleMesh, BoxMesh and Gmsh do"
        )
    if mesh.ufl_cell().cellname not in _SUPPORTED_CELLS:
        raise ValueError(
            f"the mesh's cells must be one of {_SUPPORTED_CELLS}, not {mesh.ufl_cell()}"
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise ValueError(
            f"the mesh is {mesh.topological_dimension}-dimensional but has "
            f"{mesh.geometric_dimension} coordinates: embedded meshes are not supported"
        )
    _check_volumes(mesh)


def _check_volumes(mesh: fd.MeshGeometry) -> None:
    if (point := collapsed_cell(mesh)) is not None:
        raise ValueError(
            f"the mesh's cell at ({', '.join(f'{x:.6g}' for x in point)}) is degenerate: it has no "
            "volume. Move its vertices apart, or mesh the domain again"
        )


def checked_time(time: Expr) -> Expr:
    """Return the user's `time`, which must be a scalar `Constant` or `Function` in the space R."""
    time = without_views(time) if isinstance(time, Expr) else time
    is_constant = isinstance(time, fd.Constant) or is_real(time)
    if not is_constant or time.ufl_shape != ():
        raise TypeError(f"time must be the scalar Constant that stands for t, not {time!r}")
    return time


def check_domain(name: str, expression: Expr, mesh: fd.MeshGeometry) -> None:
    if any(domain is not mesh for domain in extract_domains(expression)):
        raise ValueError(f"{name} is defined on another mesh than the problem's")


def check_elements(name: str, expression: Expr, time: Expr) -> None:
    """Refuse data that the replay's finer mesh and a saved file could not hold unchanged."""
    for node in lazy_fields(expression):
        check_in_cells(name, node)
        if depends_on(node, time):
            raise ValueError(
                f"{name} interpolates data that depend on time: pass the data themselves"
            )
    for field in (*assignables(expression), *lazy_fields(expression)):
        if not isinstance(field, fd.Constant) and not is_polynomial(field.function_space()):
            raise ValueError(
                f"{name} holds a field in the element {field.ufl_element()}, which is not one "
                "polynomial on each cell. Project it into a Lagrange space, or pass its formula"
            )


def check_series(name: str, expression: Expr, final_time: float) -> None:
    """Refuse a `TimeSeries` that was changed in place, or does not cover [0, T]."""
    for series in series_in(expression):
        series.check_unchanged()
        first, last = series.snapshots.times[[0, -1]]
        if first > _TIME_TOLERANCE * final_time or last < (1 - _TIME_TOLERANCE) * final_time:
            raise ValueError(
                f"{name} holds a TimeSeries from t = {first:g} to {last:g}, which does not cover "
                f"[0, T] = [0, {final_time:g}]"
            )


def check_data(
    name: str,
    expression: Expr,
    mesh: fd.MeshGeometry,
    time: Expr,
    times: np.ndarray,
    *,
    positive: bool = False,
) -> None:
    """Check that data are defined in the cells of `mesh`, finite and, if asked, positive."""
    check_domain(name, expression, mesh)
    check_in_cells(name, expression)
    check_elements(name, expression, time)
    for values in _values(expression, mesh, time, times, needs_sign=positive):
        if anywhere(mesh.comm, ~np.isfinite(values)):
            raise ValueError(f"{name} must be finite, but has NaN or infinite values")
        if positive:
            _check_positive(name, values, expression.ufl_shape, mesh)


def _check_positive(
    name: str, values: np.ndarray, shape: tuple[int, ...], mesh: fd.MeshGeometry
) -> None:
    """Refuse scalars that are not positive, or matrices whose symmetric part is not."""
    if shape:
        matrices = values.reshape(-1, *shape)
        least = smallest(mesh.comm, np.linalg.eigvalsh(matrices + matrices.mT) / 2)
        if least <= 0:
            raise ValueError(f"{name} must be positive definite, but has the eigenvalue {least:g}")
    else:
        least = smallest(mesh.comm, values)
        if least <= 0:
            raise ValueError(f"{name} must be positive, but reaches {least:g}")


def _values(
    expression: Expr, mesh: fd.MeshGeometry, time: Expr, times: np.ndarray, needs_sign: bool
) -> Iterable[np.ndarray]:
    """Return arrays of values of the expression, from which to judge it at these times.

    Sampling compiles a kernel, so the values that a `Constant` or a `Function` stores are returned
    instead wherever they suffice.
    """
    if isinstance(expression, Zero):
        return [np.zeros(1)]
    # A Function's coefficients show whether it is finite, but not its sign.
    stored = fd.Constant if needs_sign else fd.Constant | fd.Function
    if isinstance(expression, stored) and not depends_on(expression, time):
        return [part.dat.data_ro for part in expression.subfunctions]
    return Sampler(mesh, expression, time).over(times)


def check_region(indicator: Expr, mesh: fd.MeshGeometry, time: Expr, times: np.ndarray) -> None:
    """Refuse a region without a whole cell, and warn if its whole cells leave out much of it."""
    check_in_cells("region", indicator)
    _check_volumes(mesh)  # The mesh may have moved since the problem was built.
    comm = mesh.comm
    volumes = cell_volumes(mesh)
    asked = 0.0  # The volume of the region, summed over the times.
    kept = 0.0  # The volume of the cells wholly inside the region, summed likewise.
    cells = WholeCells(mesh, indicator, time)
    for moment in times[:1] if cells.search.steady else times:
        values = cells.search.samples(moment)[..., 0]
        is_zero_or_one = np.minimum(abs(values), abs(values - 1)) < _INDICATOR_TOLERANCE
        if anywhere(comm, ~is_zero_or_one):
            raise ValueError("a region's indicator must be 0 or 1 everywhere: or pass a condition")
        asked += total(comm, volumes * values.mean(axis=1))
        kept += total(comm, volumes[cells.at(moment)])
    if kept == 0:
        raise ValueError(
            "the control region is empty: no cell of the mesh lies wholly inside it"
            + ("; refine the mesh or widen the region" if asked else "")
        )
    if kept < (1 - _TOLERATED_LOSS) * asked:
        warn(
            f"about {1 - kept / asked:.0%} of the control region is lost, as the control acts only "
            "in the cells wholly inside it: refine the mesh, or fit it to the region"
        )
