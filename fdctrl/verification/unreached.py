"""The search for a mode that a control field does not reach, as the cause of a failed search.

A field reaches every mode of a connected body if it acts on all the components. Otherwise the
couplings must carry it to the rest, and they can cancel, as in the cascades of Boyer and Olive.
"""

import math

import numpy as np
import scipy.linalg

from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.modes import Mode
from fdctrl.reduction.reach import add_slow_modes
from fdctrl.reduction.reduced import ReducedModel

_DEGREE = 2
_TESTED_MODES = 12  # The Hautus test is applied to this many of the slowest modes.
_LEAST_COUPLING = 1e-4  # The field misses a mode whose coupling is below this.


def unreached_by_the_field(problem: FrozenProblem, allowed: float) -> Failure | None:
    """Return a failure if the field misses a mode that alone exceeds the `allowed` distance at T.

    The test needs a fixed region, and an equation whose linearisation about the target does not
    change in time.
    """
    changing = [*problem.operator_data, problem.place.indicator]
    if not problem.model.linear:
        changing.append(problem.resolved(_DEGREE).target_field)
    if problem.span.shapes or any(depends_on(data, problem.time) for data in changing):
        return None
    system = DeviationSystem(balanced(problem, with_start=False), _DEGREE)
    T = problem.final_time
    reduced = ReducedModel(system, [1 / T])
    add_slow_modes(reduced)
    if not len(reduced):
        return None
    inputs = system.controls.confined(reduced.tested_inputs(0), problem.control_cells().at(0.0))
    gram = dots(system.comm, inputs, inputs)
    deviation = system.initial()
    (start,) = reduced.coefficients(deviation[np.newaxis] / allowed)
    stiffness = reduced.stiffness
    norm = reduced.norm
    mode = on_root(system.comm, lambda: _missed_mode(stiffness, gram, norm, start, T))
    if mode is None:
        return None
    remedy = "Extend the region to every part of the domain in which that mode lives."
    if not all(problem.place.components):
        remedy = (
            "Add components to `controlled` or, if their coupling varies in space, extend the "
            "region to where they are coupled."
        )
    equation = "equation" if problem.model.linear else "linearised equation"
    return Failure(
        "actuation",
        f"The control hardly reaches, or does not reach, a mode of the {equation} that "
        f"{mode.behaviour}. That mode alone keeps the state too far from the target. {remedy}",
    )


def _missed_mode(
    A: np.ndarray, gram: np.ndarray, norm: np.ndarray, start: np.ndarray, time: float
) -> Mode | None:
    """Return the slowest mode of  x′ = −A x + B v  that B misses, and that ends above 1 at `time`.

    `gram` is B Bᵀ, `norm` is the matrix of the distance, and `start` is x(0). The test is that of
    `reduction.modes.HautusTest`, except that a field's B is scaled as a whole, not by columns.
    """
    eigenvalues = np.linalg.eigvals(A)
    slowest = np.sort_complex(eigenvalues[eigenvalues.imag >= 0])[:_TESTED_MODES]
    squares, directions = np.linalg.eigh(gram)
    identity = np.eye(len(A))
    for value in slowest:
        shift = 2 * (max(abs(value), abs(slowest[0])) + 1 / time)
        inputs = np.linalg.solve(A + shift * identity, directions * np.sqrt(squares.clip(0)))
        inputs /= max(np.linalg.norm(inputs, 2), np.finfo(float).tiny)
        hautus = np.hstack([time * (A - value * identity), inputs])
        left, couplings, _ = scipy.linalg.svd(hautus, full_matrices=False)
        # No control changes the amplitudes Ψᴴ x, where Ψ holds the missed left eigenvectors.
        missed = left[:, couplings < _LEAST_COUPLING]
        amplitudes = missed.conj().T @ start
        products = missed.conj().T @ np.linalg.solve(norm, missed)
        least_square = np.vdot(amplitudes, np.linalg.solve(products, amplitudes)).real
        if least_square > 0 and math.log(least_square) > 2 * value.real * time:
            return Mode(complex(value), float(couplings[-1]))
    return None
