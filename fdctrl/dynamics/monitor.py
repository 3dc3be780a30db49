"""`Monitor`: compares each reading with a model's prediction, to find a probe that has failed."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

# A reading may stand still while its prediction moves by so many of its sensor's finest steps.
STEPS_OF_ROOM = 8


class MonitorMemory(NamedTuple):
    """What the monitor keeps from one step to the next. Readings are deviations here.

    Attributes:
        estimate: the filter's state, without the effect of the coming period's amplitudes.
        residuals: each probe's last residual that was accepted.
        readings, changes: the last readings, and how they differed from those before.
        anchors: the prediction of each reading when it last changed.
        rooms: how far each prediction may move from its anchor while the reading stays the same.
        counts: for how many steps in a row each probe has been suspect.
        were_sudden: whether each reading was skipped in the last step because it jumped.
        newness: the share of the `start_room` that is left.
        has_begun: whether a step has been taken.
        has_settled: whether the readings of two successive steps have agreed.
    """

    estimate: np.ndarray
    residuals: np.ndarray
    readings: np.ndarray
    changes: np.ndarray
    anchors: np.ndarray
    rooms: np.ndarray
    counts: np.ndarray
    were_sudden: np.ndarray
    newness: np.ndarray
    has_begun: bool
    has_settled: bool


class Inspection(NamedTuple):
    """The monitor's findings in one step.

    Attributes:
        readings: the readings for the law, with a prediction in place of each that is skipped.
        are_frozen: whether each reading has stayed the same while its prediction has moved away.
    """

    readings: np.ndarray
    are_frozen: np.ndarray
    memory: MonitorMemory


@dataclass(frozen=True, eq=False)
class Monitor:
    """The filter  x⁺ = F x + H a + L r  with the residuals  r = z − C x,  and limits on them.

    The readings z and the amplitudes a are deviations from the two references. The filter is too
    slow to follow a failed probe, and is not given the readings that are skipped.

    Attributes:
        safe: the amplitudes that replace the law's once a probe has failed.
        P: the matrix that takes the first readings to the first state.
        limits: a greater residual is unexplained. Its reading is skipped, and is suspect.
        jumps: a reading whose residual changes by more is skipped, but not twice in a row.
        still_rooms: a reading is suspect if it stays exactly the same while its prediction moves
            by more. The room shrinks for as long as the sensor shows that it resolves finer steps.
        round_off: a step of a reading that is no greater says nothing about its sensor.
        start_room: what is at first added to those three limits, since the start is not known.
        fade: the factor by which that addition falls in each step.
        patience: a probe has failed once it is suspect in so many steps in a row.
    """

    kind: ClassVar[str] = "monitor"
    safe: np.ndarray
    reference_readings: np.ndarray
    reference_amplitudes: np.ndarray
    F: np.ndarray
    H: np.ndarray
    L: np.ndarray
    C: np.ndarray
    P: np.ndarray
    limits: np.ndarray
    jumps: np.ndarray
    still_rooms: np.ndarray
    round_off: np.ndarray
    start_room: np.ndarray
    fade: np.ndarray
    patience: int

    def first_memory(self) -> MonitorMemory:
        zeros = np.zeros_like(self.limits)
        return MonitorMemory(
            estimate=np.zeros(len(self.F), zeros.dtype),
            residuals=zeros,
            readings=zeros,
            changes=zeros,
            anchors=zeros,
            rooms=zeros,
            counts=zeros.astype(int),
            were_sudden=zeros.astype(bool),
            newness=np.ones_like(self.fade),
            has_begun=False,
            has_settled=False,
        )

    def inspect(
        self, memory: MonitorMemory, readings: np.ndarray, applied: np.ndarray
    ) -> Inspection:
        """Take one step, given the amplitudes of the period before. A reading may be NaN.

        Each comparison is written so that it is false for NaN, and counts that as the worse case.
        """
        deviations = readings - self.reference_readings
        estimate = memory.estimate
        if memory.has_begun:
            estimate = estimate + self.H @ (applied - self.reference_amplitudes)
        predicted = self.C @ estimate
        residuals = deviations - predicted
        extra = memory.newness * self.start_room
        are_explained = abs(residuals) <= self.limits + extra
        are_smooth = abs(residuals - memory.residuals) <= self.jumps + extra

        # Until two steps agree it is unknown which reading is the wild one, so the filter restarts.
        has_settled = memory.has_settled or (memory.has_begun and bool(are_smooth.all()))
        if has_settled:
            are_sudden = ~are_smooth & ~memory.were_sudden
            are_accepted = are_explained & ~are_sudden
            residuals = np.where(are_accepted, residuals, memory.residuals)
            newness = memory.newness * self.fade
        else:
            are_sudden = memory.were_sudden
            are_accepted = np.isfinite(deviations)
            predicted = np.where(are_accepted, deviations, predicted)
            estimate = self.P @ predicted
            residuals = memory.residuals
            newness = memory.newness

        changes = deviations - memory.readings
        are_repeated = (changes == 0) & memory.has_begun
        anchors = np.where(are_repeated, memory.anchors, predicted)
        # Even if the plant rests, the prediction moves by as much as the residual, as that decays.
        widest = self.still_rooms + extra + abs(residuals)
        rooms = np.where(are_repeated, memory.rooms, self._new_rooms(memory, changes, widest))
        are_frozen = abs(predicted - anchors) > rooms
        are_suspect = (are_frozen | ~are_explained) & memory.has_begun
        substitutes = self.reference_readings + (predicted + residuals)
        return Inspection(
            np.where(are_accepted, readings, substitutes),
            are_frozen,
            MonitorMemory(
                estimate=self.F @ estimate + self.L @ residuals,
                residuals=residuals,
                readings=deviations,
                changes=changes,
                anchors=anchors,
                rooms=rooms,
                counts=np.where(are_suspect, memory.counts + 1, 0),
                were_sudden=are_sudden,
                newness=newness,
                has_begun=True,
                has_settled=has_settled,
            ),
        )

    def _new_rooms(
        self, memory: MonitorMemory, changes: np.ndarray, widest: np.ndarray
    ) -> np.ndarray:
        """Return the room of each reading that has changed.

        A healthy sensor repeats itself only if its steps are coarse. The second difference of its
        readings is a multiple of its step, even on a ramp, so a small one proves fine steps. The
        room is at most halved at a time, and is restored when the sensor has repeated itself.
        """
        steps = abs(changes - memory.changes)
        are_lively = (memory.changes != 0) & (steps > self.round_off)
        narrower = np.minimum(memory.rooms, np.maximum(memory.rooms / 2, STEPS_OF_ROOM * steps))
        return np.where(are_lively, np.minimum(narrower, widest), widest)
