"""Finds a mode that the control misses exactly, which makes the cost infinite for every T.

This is the Hautus test, with a stricter question than a controller's. A weak coupling makes the
cost high but finite, so a mode counts as missed only if its coupling is a discretisation error or
round-off.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.analysis.observability.dense import WholeModel
from fdctrl.reduction.gramian_root import triangular_root
from fdctrl.reduction.modes import Mode

_MODES = 40  # This many of the slowest modes are tested.
_MAIN_MODES = 6  # A miss of one of this many slowest modes counts, however soon that decays.
_NEIGHBOURS = 2  # A coupling is compared with those of this many modes on each side.
_CANCELLED = 1e-6  # A coupling may be zero only if it is below this share of its expected size.
_FAR_WEAKER = 1e-3  # It must also be weaker by this factor than any that is confirmed.
_ROUND_OFF = 1e-12  # A smaller coupling is zero, even if two spaces agree on it.
_AGREEMENT = 0.1  # Two spaces confirm a coupling if they differ by less than this share of it.
_SAME_MODE = 1e-3  # They resolve a mode if its eigenvalues differ by less than this share.


class MissedMode(NamedTuple):
    """A mode whose coupling to the control is zero, as far as the spaces can tell.

    Attributes:
        state: the coordinates of the initial state that excites the mode most.
        matters: false for a fast mode that dies out to round-off by itself. The least coupling
            would suffice for it, such as that of a Gaussian's far tail, and none can be excluded.
    """

    mode: Mode
    state: np.ndarray
    matters: bool


def missed_mode(poorer: WholeModel, richer: WholeModel) -> MissedMode | None:
    """Return the slowest mode that both spaces resolve and the control misses, if there is one."""
    problem = richer.system.problem
    is_free_field = not problem.span.shapes and all(problem.place.components)
    if is_free_field and not richer.cut_off.any():
        return None  # By unique continuation, such a control sees every mode.
    first = _Couplings(poorer)
    second = _Couplings(richer)
    least_share = _CANCELLED
    for n, value in enumerate(second.eigenvalues):
        match = int(abs(first.eigenvalues - value).argmin())
        if abs(first.eigenvalues[match] - value) > _SAME_MODE * second.scale(value):
            continue
        # The coupling of a mode that hardly reaches the control is tiny without any cancellation.
        # So is that of all the fast modes, if the actuators are smooth.
        adjoint = second.adjoint_modes[n]
        expected = min(_presence(richer, adjoint), second.usual_coupling(n))
        coupling = second.couplings[n]
        is_confirmed = abs(first.couplings[match] - coupling) < _AGREEMENT * coupling
        if is_confirmed and coupling > _ROUND_OFF:
            # An actuator that nearly misses this mode may miss a faster one just as nearly.
            least_share = min(least_share, _FAR_WEAKER * coupling / max(expected, _ROUND_OFF))
        elif max(coupling, _ROUND_OFF) < least_share * expected:
            J = richer.coordinates.unit_states
            state = adjoint if J is None else J @ (J.T @ adjoint)
            real = max(state.real, state.imag, key=np.linalg.norm)
            decay = (value - second.eigenvalues[0]).real * problem.final_time
            matters = n < _MAIN_MODES or decay < -np.log(np.finfo(float).eps)
            return MissedMode(Mode(complex(value), coupling), real, bool(matters))
    return None


class _Couplings:
    """The slowest modes of the adjoint, with the least singular value of each one's Hautus matrix.

    That value is also small if two modes have one eigenvalue, and the control cannot part them.
    """

    def __init__(self, model: WholeModel) -> None:
        basis, adjoint = _slow_subspace(model.coordinates.A)
        self.eigenvalues = np.sort_complex(scipy.linalg.eigvals(adjoint))
        self._rate = 1 / model.system.problem.final_time
        inputs = model.B
        if model.system.problem.span.shapes:  # The test is then free of each actuator's unit.
            inputs = inputs / np.linalg.norm(inputs, axis=0).clip(np.finfo(float).tiny)
        seen = triangular_root(inputs.T @ basis)
        seen /= max(np.linalg.norm(seen, 2), _CANCELLED * abs(inputs).max(), np.finfo(float).tiny)
        couplings = []
        self.adjoint_modes = []
        for value in self.eigenvalues:
            shifted = (adjoint - value * np.eye(len(adjoint))) / self.scale(value)
            _, sizes, directions = scipy.linalg.svd(np.vstack([shifted, seen]))
            couplings.append(sizes[-1])
            self.adjoint_modes.append(basis @ directions[-1].conj())
        self.couplings = np.array(couplings)

    def usual_coupling(self, n: int) -> float:
        """Return the greatest coupling near the mode n, or 1 if that is the slowest mode."""
        return self.couplings[max(n - _NEIGHBOURS, 0) : n + _NEIGHBOURS + 1].max() if n else 1.0

    def scale(self, value: complex) -> float:
        """Return the rate against which differences from this eigenvalue are measured."""
        distances = abs(self.eigenvalues - self.eigenvalues[0])
        return float(abs(value - self.eigenvalues[0]) + distances.max() / _MODES) or self._rate


def _slow_subspace(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal columns that span the slowest adjoint modes, and Aᵀ in that basis."""
    count = min(_MODES, len(A))
    if A.ndim == 1:
        return np.eye(len(A), count, count - len(A)), np.diag(A[-count:])
    triangle, rotation = scipy.linalg.schur(A.T)
    is_slow = triangle.diagonal() <= np.sort(triangle.diagonal())[count - 1]
    triangle, rotation, _, _, count, *_ = scipy.linalg.lapack.dtrsen(
        is_slow, triangle, rotation, job="N"
    )
    return rotation[:, :count], triangle[:count, :count]


def _presence(model: WholeModel, adjoint: np.ndarray) -> float:
    """Return the mean size of an adjoint state where the control acts, relative to its peak.

    All the components count. So does any piece of the mesh that is cut off from the control.
    """
    values = abs(model.coordinates.basis @ adjoint)
    by_node = np.zeros(model.nodes.max() + 1)
    np.maximum.at(by_node, model.nodes, values / values.max())
    sizes = by_node[model.nodes]
    return float(max(np.average(sizes, weights=model.loads), sizes[model.cut_off].max(initial=0)))
