"""A problem as plain data, whose expressions are rows of a table."""

from typing import Any

import firedrake as fd
from ufl.classes import Expr

from fdctrl.equations import Boussinesq, BuiltIn, Equation, Heat, NavierStokes, Stokes
from fdctrl.io.expression_table import TableWriter
from fdctrl.model import EVERYWHERE, Model
from fdctrl.operators import Operator, symbol
from fdctrl.parameter import Parameter
from fdctrl.problem import DATA, ControlProblem

_BY_NAME: dict[str, type[BuiltIn]] = {
    e.__name__: e for e in (Heat, Stokes, NavierStokes, Boussinesq)
}


class StoredEquation(Equation):
    """One that held the user's own code, of which only the weak form that it made is kept."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.components = len(operator.y) if operator.y.ufl_shape else None

    def operator(self, y: Expr, w: Expr) -> Expr:
        return self._operator(y, w)


def symbols_of(problem: ControlProblem) -> dict[str, Expr]:
    return {"time": problem.time, "y": problem.model.operator.y, "w": problem.model.operator.w}


def new_symbols(entries: dict[str, Any], mesh: fd.MeshGeometry) -> dict[str, Expr]:
    y, w = (symbol(mesh, tuple(entries["shape"])) for _ in range(2))
    return {"time": Parameter(0.0), "y": y, "w": w}


def describe(problem: ControlProblem, table: TableWriter) -> dict[str, Any]:
    equation, model = problem.equation, problem.model
    entries: dict[str, Any] = {
        "equation": None,
        "shape": model.shape,
        "operator": table.add(model.operator.integrand),
        "velocities": model.velocities,
        "walls": model.walls,
        "controlled": model.controlled,
        "control_boundary": model.control_boundary,
        "final_time": problem.final_time,
        **{name: table.add(getattr(problem, name)) for name in DATA},
    }
    if isinstance(equation, BuiltIn) and type(equation) in _BY_NAME.values():
        coefficients = {name: table.add(value) for name, value in equation.coefficients.items()}
        entries |= {"equation": type(equation).__name__, "coefficients": coefficients}
    return entries


def restore(
    entries: dict[str, Any], nodes: list[Expr], symbols: dict[str, Expr], mesh: fd.MeshGeometry
) -> ControlProblem:
    model = Model(
        Operator(nodes[entries["operator"]], symbols["y"], symbols["w"]),
        entries["velocities"],
        tuple(EVERYWHERE if walls == EVERYWHERE else tuple(walls) for walls in entries["walls"]),
        tuple(entries["controlled"]),
        tuple(entries["control_boundary"]),
    )
    equation: Equation = StoredEquation(model.operator)
    if entries["equation"]:
        coefficients = {name: nodes[row] for name, row in entries["coefficients"].items()}
        equation = _BY_NAME[entries["equation"]](**coefficients)
    data = {name: nodes[entries[name]] for name in DATA}
    return ControlProblem.unchecked(
        equation, model, mesh, entries["final_time"], symbols["time"], data
    )
