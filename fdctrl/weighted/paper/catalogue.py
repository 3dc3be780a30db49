"""The formulations by name, and which of them suit a problem."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Conditional, Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from fdctrl.numerics.fem.geometry import has_holes, has_reentrant_corner, is_periodic
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.equations import BuiltIn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.paper import heat, stokes
from fdctrl.weighted.paper.elements import C0, C1, MULTIPLIERS, SOLENOIDAL_C1
from fdctrl.weighted.paper.statement import Statement
from fdctrl.weighted.solver_base.interface import DEFAULT_FORMULATION

STATEMENTS = (*heat.STATEMENTS, *stokes.STATEMENTS)
_NO_MULTIPLIER = "has no multiplier for Arrow–Hurwicz to iterate on"


def find_statement(
    name: str, problem: FrozenProblem, needs_multiplier: bool
) -> type[Statement] | None:
    """Return the paper's formulation of this name, or None if `name` is the default formulation.

    `needs_multiplier` says that the solver is Arrow–Hurwicz, which needs a mixed formulation.

    Raises:
        ValueError: if the formulation does not suit the problem. The message lists those that do.
    """
    if name == DEFAULT_FORMULATION and not needs_multiplier:
        return None
    equation = problem.equation
    builtin_name = equation.builtin_name if isinstance(equation, BuiltIn) else None
    statements = {s.name: s for s in STATEMENTS if builtin_name in s.equations}

    # For each name, find why that formulation does not suit. The reason is "" if it does suit.
    obstacles = {s.name: f"is not for {type(equation).__name__}" for s in STATEMENTS}
    obstacles[DEFAULT_FORMULATION] = _NO_MULTIPLIER if needs_multiplier else ""
    for statement in statements.values():
        obstacle = _obstacle(statement, problem)
        lacks_multiplier = statement.spaces.keys().isdisjoint(MULTIPLIERS)
        if needs_multiplier and lacks_multiplier:
            obstacle = obstacle or _NO_MULTIPLIER
        obstacles[statement.name] = obstacle

    obstacle = obstacles.get(name, "is unknown") if isinstance(name, str) else "is not a name"
    if obstacle:
        suited = sorted(other for other in obstacles if not obstacles[other])
        raise ValueError(f"formulation {name!r} {obstacle}. Those that suit are {suited}")
    if statements[name].spaces["p"] is not C0 and has_reentrant_corner(problem.mesh):
        warn(
            f"the smooth elements of {name!r} cannot hold the singularity at a re-entrant corner, "
            "so the control will probably miss on any mesh: use the default formulation"
        )
    return statements[name]


def _obstacle(statement: type[Statement], problem: FrozenProblem) -> str:
    """Return why the formulation does not suit the problem, or "" if it does."""
    space = statement.spaces["p"]
    mesh = problem.mesh
    assert isinstance(problem.equation, BuiltIn)
    if problem.device_features:
        return f"does not take {' or '.join(problem.device_features)}"
    if not problem.model.enclosed or is_periodic(mesh):
        return "needs Dirichlet data all round the domain"
    if not problem.has_field_in_cells or not all(problem.place.components):
        return "needs a control inside the domain, on every component"
    if any(value.ufl_shape for value in problem.equation.coefficients.values()):
        return "needs scalar coefficients"
    if space is C0:
        return ""
    cell = mesh.ufl_cell().cellname
    if cell not in space.elements:
        return f"has no C1 element on a {cell}"
    if np.max(mesh.coordinates.ufl_element().degree()) > 1:
        return "has no C1 element on curved cells"
    if space.curl and has_holes(mesh):
        return "needs a simply connected domain, as its fields are curls"
    name = problem.equation.diffusion
    if space in (C1, SOLENOIDAL_C1) and _may_jump(problem.equation.coefficients[name]):
        return f"differentiates the {name}, which here may jump in space"
    return ""


def _may_jump(data: Expr) -> bool:
    """Return whether `data` has a condition that varies in space, or a discontinuous field."""
    for node in unique_pre_traversal(data):
        if isinstance(node, Conditional) and extract_domains(node.ufl_operands[0]):
            return True
        if isinstance(node, fd.Function) and node.ufl_element() not in ufl.H1:
            return True
    return False
