"""Conversion of a problem to and from plain data, with its expressions as rows of a table."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.expression_table import TableWriter
from fdctrl.numerics.fem.geometry import EVERYWHERE, Walls
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.actuation.actuators import FixedShapes
from fdctrl.problem.actuation.place import Place
from fdctrl.problem.actuation.span import Span
from fdctrl.problem.bounds import plain_bounds, read_bounds
from fdctrl.problem.checks.problem import with_features
from fdctrl.problem.computed_target import ComputedTarget
from fdctrl.problem.equations import Boussinesq, BuiltIn, Equation
from fdctrl.problem.equations.equation import StateLayout
from fdctrl.problem.equations.operator import Operator, symbol
from fdctrl.problem.frozen import DATA, FrozenProblem
from fdctrl.problem.limits import AmplitudeLimits
from fdctrl.problem.model import Model
from fdctrl.problem.model_equation import ModelEquation
from fdctrl.problem.scaling import Scaling


def symbols_of(problem: FrozenProblem) -> dict[str, Expr]:
    """Return the terminals that are stored only by name: the time, state and test function."""
    return {"time": problem.time, "y": problem.model.operator.y, "w": problem.model.operator.w}


def new_symbols(entries: dict[str, Any], mesh: fd.MeshGeometry) -> dict[str, Expr]:
    """Return new terminals on a loaded mesh, to stand for those of `symbols_of`."""
    y, w = (symbol(mesh, tuple(entries["shape"])) for _ in range(2))
    return {"time": Parameter(0.0), "y": y, "w": w}


def describe(problem: FrozenProblem, table: TableWriter) -> dict[str, Any]:
    """Return the problem as plain data, in which each expression is a row number of `table`."""
    equation = problem.equation
    model = problem.model
    place = problem.place
    entries: dict[str, Any] = {
        "equation": None,
        "shape": model.shape,
        "operator": table.add(model.weak_form.integrand),
        "mass": table.add(model.mass(model.operator.y, model.operator.w)) if model.mass else None,
        "weight": table.add(model.weight),
        "scaling": (model.scaling.capacities, model.scaling.sizes),
        "actuator_names": problem.span.names,
        "velocities": model.velocities,
        "walls": model.walls,
        "scalars": model.layout.scalars,
        "actuation": place.kind,
        "controlled": place.components,
        "indicator": table.add(place.indicator),
        "markers": place.markers,
        "shapes": [table.add(shape) for shape in problem.span.shapes],
        "natural": model.natural,
        "final_time": problem.final_time,
        "bounds": plain_bounds(problem.bounds),
        "state_bounds": [None if end is None else table.add(end) for end in problem.state_bounds],
        **{name: table.add(getattr(problem, name)) for name in DATA},
    }
    if problem.limits:
        entries |= problem.limits.plain()
    if target := problem.computed:
        rows = {name: table.add(value) for name, value in target.data.items()}
        entries["computed_target"] = target.kind, rows
    if isinstance(equation, BuiltIn) and equation.builtin_name:
        coefficients = {name: table.add(value) for name, value in equation.coefficients.items()}
        entries |= {"equation": equation.builtin_name, "coefficients": coefficients}
    return entries


def restore(
    entries: dict[str, Any], nodes: list[Expr], symbols: dict[str, Expr], mesh: fd.MeshGeometry
) -> FrozenProblem:
    """Return the problem that `describe` gave as `entries`. `nodes` holds each row's expression.

    Entries that older formats lack get their defaults.
    """
    if "actuation" not in entries:
        entries = _from_format_1(entries, len(nodes))
        nodes = [*nodes, ufl.as_ufl(1.0)]
    weight = nodes[entries["weight"]] if "weight" in entries else ufl.as_ufl(1)
    # Format 2 calls an interior control "actuators" if the control has fixed shapes.
    kind = entries["actuation"].replace("actuators", "interior")
    place = Place.by_kind[kind](
        tuple(entries["controlled"]),
        nodes[entries["indicator"]],
        _walls(entries["markers"]),
        weight,
    )
    shapes = tuple(nodes[row] for row in entries.get("shapes", ()))
    layout = StateLayout(tuple(entries["shape"]), entries["velocities"], tuple(entries["scalars"]))
    mass = None
    if entries.get("mass"):
        mass = Operator(nodes[entries["mass"]], symbols["y"], symbols["w"])
    model = Model(
        Operator(nodes[entries["operator"]], symbols["y"], symbols["w"]),
        layout,
        tuple(map(_walls, entries["walls"])),
        place.driven,
        tuple(map(_walls, entries["natural"])),
        mass,
        weight,
        Scaling(*map(tuple, entries.get("scaling", ()))),
    )
    equation: Equation = ModelEquation(model)
    if entries["equation"]:
        coefficients = {name: nodes[row] for name, row in entries["coefficients"].items()}
        equation = BuiltIn.by_name[entries["equation"]](**coefficients)
    target = None
    if "computed_target" in entries:
        kind, rows = entries["computed_target"]
        target = ComputedTarget.restored(kind, {name: nodes[row] for name, row in rows.items()})
    span = FixedShapes(shapes, tuple(entries.get("actuator_names", ()))) if shapes else Span()
    data: dict[str, Any] = {name: nodes[entries[name]] for name in DATA} | {"computed": target}
    problem = FrozenProblem(
        equation, mesh, model, place, span, entries["final_time"], symbols["time"], **data
    )
    if bounds := entries.get("bounds"):
        problem = replace(problem, bounds=read_bounds(bounds, len(bounds[0])))
    bound_rows = entries.get("state_bounds", [None, None])
    lower, upper = (None if row is None else nodes[row] for row in bound_rows)
    limits = AmplitudeLimits.read(
        entries.get("rate_limit"), entries.get("total_limit"), len(shapes)
    )
    return with_features(replace(problem, state_bounds=(lower, upper), limits=limits)).copied()


def _from_format_1(entries: dict[str, Any], row_of_one: int) -> dict[str, Any]:
    """Upgrade format 1, which omits the kind of control and a flow's scalar (the temperature).

    `row_of_one` is the row of the expression 1, which is the indicator of a boundary control.
    """
    markers = entries["control_boundary"]
    has_scalar = 0 < entries["velocities"] < sum(entries["shape"])
    return entries | {
        "scalars": Boussinesq.scalars if has_scalar else (),
        "actuation": "dirichlet" if markers else "interior",
        "indicator": row_of_one if markers else entries["indicator"],
        "markers": markers,
        "natural": [[]] * len(entries["walls"]),
    }


def _walls(entry: str | list[int]) -> Walls:
    return EVERYWHERE if entry == EVERYWHERE else tuple(map(int, entry))
