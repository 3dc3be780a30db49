"""Saving and loading of solutions. docs/format.md describes the format.

Everything is stored on the user's mesh, since checkpoints of extruded meshes are fragile. A
space-time field becomes a vector field with a component per (component, time basis function).
"""

from typing import Any

import firedrake as fd
import numpy as np

from fdctrl.numerics.fem.checkpoint import packed, unpacked
from fdctrl.numerics.fem.expressions import discontinuous_space
from fdctrl.numerics.fem.numbering import cell_values, set_cell_values
from fdctrl.results.io.archive import Archive
from fdctrl.results.result import Contents
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.weighted.spacetime.weights import Units


def solution_contents(
    domain: WeightedCylinder, fields: Fields, history: dict[str, Any]
) -> Contents:
    """Return the header entries and the functions that a solution's file holds."""
    active = fd.Function(discontinuous_space(domain.base, 0, (domain.layers,)))
    functions = {"active": set_cell_values(active, domain.active.T)}
    entries = {
        "chi": domain.base_chi,
        "units": domain.units,
        "times": domain.times.tolist(),
        "degrees": (domain.degree, domain.time_degree),
        "figures": (fields.cost, fields.dual_cost, fields.scaled),
        "history": history,
    }
    for name, field in ("state", fields.state), ("adjoint", fields.adjoint):
        functions[name] = packed(field.base_space, field.values)
        entries[name] = field.in_time.family(), field.in_time.degree()
    return Contents(entries, functions)


def read_solution(archive: Archive) -> tuple[WeightedCylinder, Fields]:
    """Return the cylinder and the fields that `solution_contents` stored."""
    problem = archive.problem
    header = archive.header
    times = np.array(header["times"])
    degree, time_degree = header["degrees"]
    active = cell_values(archive.function("active")).reshape(-1, len(times) - 1).T > 0
    active |= bool(problem.place.markers)  # Format 1 marks no cells for a boundary control.
    units = Units(*header.get("units", ()))  # Format 1 has no units.
    chi = archive.expressions[header["chi"]]
    domain = WeightedCylinder(problem, times, chi, degree, time_degree, units, active)

    def field(name: str) -> CylinderField:
        space, values = unpacked(archive.function(name), problem.model.shape)
        family, degree = header[name]
        return CylinderField(
            domain, space, fd.FiniteElement(family, "interval", degree), values, name
        )

    return domain, Fields(field("state"), field("adjoint"), *header["figures"])
