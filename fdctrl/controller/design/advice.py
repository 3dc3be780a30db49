"""Sentences that several of a design's errors and warnings share."""

PLACEMENT = "To choose places for actuators and probes, call find_placement."
TOO_DIFFERENT = (
    "It differs too much from the problem. Raise the tolerance or the final time, leave that plant "
    f"out, or add or move a probe or an actuator. {PLACEMENT}"
)
LATE_LOAD = (
    "The state must be near the target from T until 1.5 T, so let the load end sooner, or raise "
    "the final time or the tolerance."
)
