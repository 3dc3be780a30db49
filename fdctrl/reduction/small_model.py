"""`SmallModel`: the dense linear model, with its inputs, its outputs and its norm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from fdctrl.dynamics.sensors import Sensors
from fdctrl.reduction.delay_lines import DelayLines, in_periods
from fdctrl.reduction.exponentials import ExactSteps
from fdctrl.reduction.modes import HautusTest, Mode
from fdctrl.reduction.sampled_model import SampledModel


@dataclass(frozen=True, eq=False)
class SmallModel:
    """The model  x′ = −A x + B a,  z = C x + D a,  from the amplitudes a to the readings z.

    Each variable is a deviation from its value on the target. Before t = 0 the state is taken to
    have rested at its start.

    Attributes:
        gram: the matrix of the squared distance from the target, as a quadratic form in (x, a).
            The amplitudes enter the distance only if they are wall values. Otherwise the matrix
            may be that of the form in x alone.
        start: x at t = 0.
        nodes: the matrix that takes (x, a) to the deviation at some nodes of the mesh.
        input_delays: the time that each amplitude takes to arrive in the equations above.
        output_delays: the time that each reading takes to arrive from them. Delays have no finite
            form in continuous time, so they act only in the `sampled` model.
        start_walls: the amplitudes before t = 0, which stand for the start's values on the walls
            that they set. Those that it has no entry for are zero.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    gram: np.ndarray
    start: np.ndarray
    nodes: np.ndarray
    input_delays: np.ndarray | float = 0.0
    output_delays: np.ndarray | float = 0.0
    start_walls: tuple[float, ...] = ()

    @classmethod
    def without_outputs(
        cls, A: np.ndarray, B: np.ndarray, gram: np.ndarray, start: np.ndarray
    ) -> "SmallModel":
        """Return a model that has no readings and no nodes."""
        n, m = B.shape
        return cls(A, B, np.empty((0, n)), np.empty((0, m)), gram, start, np.empty((0, n + m)))

    @property
    def order(self) -> int:
        """The number of entries of x."""
        return len(self.A)

    @property
    def has_wall_inputs(self) -> bool:
        """Whether the amplitudes are wall values, and so are a part of the deviation themselves."""
        return bool(self.gram[self.order :].any())

    @property
    def first_variables(self) -> np.ndarray:
        """The (x, a) before t = 0."""
        others = self.B.shape[1] - len(self.start_walls)
        return np.r_[self.start, self.start_walls, np.zeros(others)]

    @cached_property
    def norm(self) -> np.ndarray:
        """A matrix R such that ‖R x‖ is the distance from the target while a = 0."""
        gram = self.gram[: self.order, : self.order]
        try:
            return np.linalg.cholesky(gram).T
        except np.linalg.LinAlgError:  # The states of a lag add nothing to the distance.
            return square_root(gram)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues λ of A. Each belongs to a mode that varies as e^{−λt}."""
        return scipy.linalg.eigvals(self.A)

    @cached_property
    def exact_steps(self) -> ExactSteps:
        """The function that returns the exact time steps of  x′ = −A x + f  for given lengths."""
        return ExactSteps(self.A)

    def held(self, duration: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (F, H), such that constant amplitudes a take x to  F x + H a  in this time."""
        (step,) = self.exact_steps(np.array([duration]))
        return step.decay, step.constant @ self.B

    def reached(self, eigenvalues: np.ndarray, time: float) -> list[Mode]:
        """Return the modes with `eigenvalues`, and how well the inputs reach them in this time."""
        return HautusTest(self.A, self.B, eigenvalues, time).modes(self.start, self.norm)

    def seen(self, eigenvalues: np.ndarray, time: float) -> list[Mode]:
        """Return the modes, and how well the outputs see them. This is the dual of `reached`."""
        return HautusTest(self.A.T, self.C.T, eigenvalues, time).modes(self.start, self.norm)

    def hastened(self, eigenvalues: np.ndarray, rate: float, time: float) -> "SmallModel":
        """Return the model in which the unreached modes with `eigenvalues` decay faster by `rate`.

        The response to the inputs stays the same, as do all the other eigenvalues.
        """
        own = self.eigenvalues[abs(self.eigenvalues - eigenvalues[:, np.newaxis]).argmin(axis=1)]
        missed = HautusTest(self.A, self.B, own.real + 1j * abs(own.imag), time).missed_subspace()
        return replace(self, A=self.A + rate * missed @ missed.T)

    def lagged(self, *, inputs: ArrayLike = 0.0, outputs: ArrayLike = 0.0) -> "SmallModel":
        """Return the model in series with first-order lags that have these time constants τ.

        A lag turns a signal u into the solution w of  τ w′ = u − w,  and starts at equilibrium.
        Each argument is one number, or one for each signal. Each τ > 0 appends a state to x.
        """
        model = self._with_input_lags(_times("input lags", inputs, self.B.shape[1]))
        return model._with_output_lags(_times("output lags", outputs, len(self.C)))

    def delayed(self, *, inputs: ArrayLike = 0.0, outputs: ArrayLike = 0.0) -> "SmallModel":
        """Return the model in series with delays: one number, or one for each signal."""
        return replace(
            self,
            input_delays=self.input_delays + _times("input delays", inputs, self.B.shape[1]),
            output_delays=self.output_delays + _times("output delays", outputs, len(self.C)),
        )

    def sensed(self, sensors: Sensors) -> "SmallModel":
        """Return the model whose outputs pass through these sensors."""
        if sensors.are_instant:
            return self
        return self.lagged(outputs=sensors.lags).delayed(outputs=sensors.delays)

    def sampled(self, period: float) -> SampledModel:
        """Return the exact model in discrete time, for amplitudes that are held over each period.

        The sampled state is x, followed by the earlier amplitudes and the earlier readings that
        still matter. A reading is taken just before the amplitudes change, so it sees the wall
        values of the period before. A delay need not be a whole number of periods.
        """
        return _Sampling(self, period).model()

    def _with_input_lags(self, lags: np.ndarray) -> "SmallModel":
        """Return the model whose state is (x, w), where w has the amplitudes after their lags."""
        n, m = self.B.shape
        is_lagged = lags > 0
        rates = np.diag(1 / lags[is_lagged])
        chosen = np.eye(m)[is_lagged]
        # The amplitudes that act on x are  arriving (w, a).
        arriving = np.hstack([chosen.T, np.diag(~is_lagged)])
        old_variables = scipy.linalg.block_diag(np.eye(n), arriving)
        lag_rows = np.hstack([np.zeros((len(rates), n)), -rates, rates @ chosen])
        return self._extended(old_variables, lag_rows, chosen @ self.first_variables[n:])

    def _with_output_lags(self, lags: np.ndarray) -> "SmallModel":
        """Return the model whose state is (x, w), where w has the readings after their lags."""
        n, m = self.B.shape
        is_lagged = lags > 0
        count = int(is_lagged.sum())
        old_variables = np.delete(np.eye(n + count + m), np.s_[n : n + count], axis=0)
        own_states = np.eye(count, n + count + m, k=n)
        # The new states are scaled to the size of x, whatever the units of the readings.
        sizes = _sizes(self.C[is_lagged])[:, np.newaxis]
        readers = np.hstack([self.C, self.D])[is_lagged] / sizes
        lag_rows = (readers @ old_variables - own_states) / lags[is_lagged, np.newaxis]
        model = self._extended(old_variables, lag_rows, readers @ self.first_variables)
        outputs = np.hstack([model.C, model.D])
        outputs[is_lagged] = sizes * own_states
        return replace(model, C=outputs[:, : n + count], D=outputs[:, n + count :])

    def _extended(
        self, old_variables: np.ndarray, new_rows: np.ndarray, new_start: np.ndarray
    ) -> "SmallModel":
        """Return the model with further states w, for which  w′ = `new_rows` (x, w, a).

        The matrix `old_variables` takes (x, w, a) to the (x, a) of this model.
        """
        order = self.order + len(new_rows)
        rates = np.vstack([np.hstack([-self.A, self.B]) @ old_variables, new_rows])
        outputs = np.hstack([self.C, self.D]) @ old_variables
        measured = old_variables[: len(self.gram)]
        return replace(
            self,
            A=-rates[:, :order],
            B=rates[:, order:],
            C=outputs[:, :order],
            D=outputs[:, order:],
            gram=measured.T @ self.gram @ measured,
            start=np.r_[self.start, new_start],
            nodes=self.nodes @ old_variables,
        )


class _Sampling:
    """Builds the `SampledModel` of a `SmallModel`.

    The state is first extended to s = (x, r), where r holds the earlier amplitudes that still act.
    The readings that have been taken but have not yet arrived are appended last.
    """

    def __init__(self, model: SmallModel, period: float) -> None:
        self._model = model
        self._period = period
        whole, self._switches = in_periods(model.input_delays, period, model.B.shape[1])
        # In each period an amplitude arrives at its switching time. Until then the one before acts.
        is_seen_directly = model.has_wall_inputs or bool(model.D.any())
        lengths = whole + ((self._switches > 0) | is_seen_directly)
        self._earlier = DelayLines(lengths, self._amplitude_sizes())
        self._before_switch = self._earlier.tap(lengths)
        self._after_switch = self._earlier.tap(whole)

    def model(self) -> SampledModel:
        model = self._model
        earlier = self._earlier
        n = model.order
        size = n + earlier.size
        step = np.vstack(
            [
                self._variables_at(self._period)[:n],
                np.hstack([np.zeros((earlier.size, n)), earlier.shift, earlier.feed]),
            ]
        )
        # A reading that is late by k periods less θ was taken at θ, in the period k steps ago.
        whole, rest = in_periods(model.output_delays, self._period, len(model.C))
        ages = whole + (rest > 0)
        times = np.where(rest > 0, self._period - rest, 0.0)
        taken = np.zeros((len(model.C), step.shape[1]))
        for time in np.unique(times):
            readers = np.hstack([model.C, model.D])[times == time]
            taken[times == time] = readers @ self._variables_at(time)
        pending = DelayLines(ages, 1 / _sizes(model.C))
        from_pending, from_taken = np.hsplit(pending.tap(ages), [pending.size])
        step = np.vstack([step, pending.feed @ taken])
        shift = np.vstack([np.zeros((size, pending.size)), pending.shift])

        variables = np.pad(self._variables_at(0.0)[:, :size], ((0, 0), (0, pending.size)))
        if model.has_wall_inputs:
            norm = square_root(variables.T @ model.gram @ variables)
        else:
            norm = model.norm @ variables[:n]
        first = model.first_variables
        first_readings = np.hstack([model.C, model.D]) @ first
        return SampledModel(
            self._period,
            F=np.hstack([step[:, :size], shift]),
            H=step[:, size:],
            C=np.hstack([from_taken @ taken[:, :size], from_pending]),
            norm=norm,
            start=np.r_[model.start, earlier.filled(first[n:]), pending.filled(first_readings)],
            nodes=model.nodes @ variables,
        )

    def _variables_at(self, time: float) -> np.ndarray:
        """Return the matrix from (s, a) to the model's variables just before this time in a period.

        Those variables are x, and the amplitudes that are then arriving.
        """
        model = self._model
        if time == 0:
            return scipy.linalg.block_diag(np.eye(model.order), self._before_switch)
        decay, whole_effect = model.held(time)
        effect_after_switch = whole_effect.copy()
        for k in np.flatnonzero(self._switches):
            effect_after_switch[:, k] = model.held(max(time - self._switches[k], 0.0))[1][:, k]
        forced = (whole_effect - effect_after_switch) @ self._before_switch
        forced += effect_after_switch @ self._after_switch
        has_switched = (time > self._switches)[:, np.newaxis]
        arriving = np.where(has_switched, self._after_switch, self._before_switch)
        return np.block([[decay, forced], [np.zeros((len(arriving), model.order)), arriving]])

    def _amplitude_sizes(self) -> np.ndarray:
        """Return the size, in the units of x, of the deviation that each unit amplitude causes."""
        model = self._model
        if not model.has_wall_inputs:
            return _sizes(self._period * model.B.T)
        squares = model.gram.diagonal()
        sizes = np.sqrt(squares[model.order :] / squares[: model.order].mean())
        return np.where(sizes > 0, sizes, 1.0)


def square_root(gram: np.ndarray) -> np.ndarray:
    """Return R with  Rᵀ R = gram,  for a matrix that may be only semidefinite."""
    squares, directions = np.linalg.eigh((gram + gram.T) / 2)
    # An entry that adds nothing to the form gets a column that is exactly zero.
    return (directions * np.sqrt(np.maximum(squares, 0))).T * (gram.diagonal() > 0)


def _sizes(rows: np.ndarray) -> np.ndarray:
    """Return the length of each row, or 1 for a row of zeros."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _times(name: str, given: ArrayLike, count: int) -> np.ndarray:
    """Return a lag or a delay for each of `count` signals."""
    times = np.broadcast_to(np.asarray(given, dtype=float), count)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"the {name} must be finite and not negative, but they are {times}")
    return times
