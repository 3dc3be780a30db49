"""Does the target solve the uncontrolled equation?"""

import warnings

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from fdctrl.equations import Equation
from fdctrl.expressions import contains, depends_on
from fdctrl.parameter import Parameter
from fdctrl.poisson import InverseLaplacian
from fdctrl.quadrature import data_measure
from fdctrl.rates import first_mode

# A formula leaves only quadrature error; a Function also leaves that of its own discretisation.
_FORMULA_TOLERANCE = 1e-4
_FUNCTION_TOLERANCE = 1e-2


def check_trajectory(
    equation: Equation,
    mesh: fd.MeshGeometry,
    target: Expr,
    source: Expr,
    time: Expr,
    final_time: float,
) -> None:
    """Warn if ȳ_t + a(ȳ, ·) − f is not small beside its terms.

    Each is measured after one Poisson solve. That norm is weak enough to forgive the kinks of
    a finite element target.
    """
    if isinstance(target, Zero) and isinstance(source, Zero):
        return
    clock = Parameter(0.0)
    t = ufl.variable(clock)
    target, source = (ufl.replace(data, {time: t}) for data in (target, source))
    equation = equation.substituted({time: clock})
    data = [target, source, *equation.coefficients.values()]
    rate = 1 / final_time + first_mode(equation, mesh, clock, final_time).rate

    poisson = InverseLaplacian(mesh, 2)
    w = poisson.test
    dx = data_measure(mesh, 2, ufl.as_vector(data))
    # UFL takes no gradient of a constant that has no mesh: a zero field supplies one.
    field = target + fd.Function(poisson.space)
    terms = [ufl.diff(field, t) * w, equation.operator(field, w), -source * w]
    forms = [expand_derivatives(term * dx) for term in [*terms, Parameter(rate) * field * w]]

    residual = size = 0.0
    for moment in np.linspace(0, final_time, 12 if depends_on(ufl.as_vector(data), clock) else 1):
        clock.assign(moment)
        smoothed = [poisson(form) for form in forms]
        residual = max(residual, fd.norm(fd.Function(poisson.space).assign(sum(smoothed[:-1]))))
        size = max(size, sum(fd.norm(term) for term in smoothed))
    discrete = any(contains(item, fd.Function) for item in data)
    if residual > (_FUNCTION_TOLERANCE if discrete else _FORMULA_TOLERANCE) * size:
        warnings.warn(
            f"the target does not solve the equation: its relative residual is "
            f"{residual / size:.1e}, so the control will miss it. Check `target` (zero by "
            "default), `source` and `time`",
            stacklevel=5,
        )
