"""A controller as JSON. docs/controller.md describes the format."""

import json
import math
from typing import cast

import numpy as np

from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.program import Program

_VERSION = 1


def as_plain_data(program: Program) -> dict:
    """Return the program as lists, numbers and text. A missing bound is None."""
    law = cast(LinearLaw, program.law)
    feedforward = law.feedforward
    return {
        "format": "fdctrl controller",
        "version": _VERSION,
        "period": program.period,
        "probes": list(program.probe_names),
        "actuators": list(program.actuator_names),
        "lower": _finite_or_none(law.lower),
        "upper": _finite_or_none(law.upper),
        **{name: matrix.tolist() for name, matrix in law.compensator.matrices.items()},
        "schedule": {
            "stride": feedforward.stride,
            "amplitudes": feedforward.amplitudes.tolist(),
            "readings": feedforward.readings.tolist(),
        },
    }


def from_plain_data(data: dict) -> Program:
    """Return the program for which `as_plain_data` gave this data."""
    table = data["schedule"]
    law = LinearLaw(
        Compensator(*(np.array(data[name], dtype=float) for name in "ABWCD")),
        Feedforward(np.array(table["amplitudes"]), np.array(table["readings"]), table["stride"]),
        np.array([-math.inf if bound is None else bound for bound in data["lower"]]),
        np.array([math.inf if bound is None else bound for bound in data["upper"]]),
    )
    return Program(data["period"], law, tuple(data["probes"]), tuple(data["actuators"]))


def json_text(program: Program) -> str:
    return json.dumps(as_plain_data(program), indent=1, allow_nan=False) + "\n"


def _finite_or_none(bounds: np.ndarray) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds.tolist()]
