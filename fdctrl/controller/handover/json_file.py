"""A controller as JSON. docs/firmware.md describes the format."""

import json
import math
from dataclasses import fields, is_dataclass
from typing import Any, get_type_hints

import numpy as np

from fdctrl.dynamics.law import Law
from fdctrl.dynamics.linear_law import LinearLaw
from fdctrl.dynamics.monitor import Monitor
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.dynamics.program import Program

_LAWS: dict[str, type[Law]] = {LinearLaw.kind: LinearLaw, PredictiveLaw.kind: PredictiveLaw}


def json_text(program: Program) -> str:
    return json.dumps(as_plain_data(program), indent=1, allow_nan=False) + "\n"


def as_plain_data(program: Program) -> dict[str, Any]:
    """Return the program as lists, numbers and text. A missing limit is None.

    The version is 1 unless a reader of that version would miss something that the program does.
    """
    law = _plain(program.law)
    additions = {}
    if program.law.kind == LinearLaw.kind:
        # Version 1 has this law's tables at the top level.
        law = law.pop("compensator") | {"schedule": law.pop("feedforward")} | law
    else:
        additions["law"] = program.law.kind
    if program.valid is not None:
        additions["valid_lower"], additions["valid_upper"] = _plain(program.valid.T)
    if program.monitor:
        additions["monitor"] = _plain(program.monitor)
    return {
        "format": "fdctrl controller",
        "version": 2 if additions else 1,
        "period": program.period,
        "probes": list(program.probe_names),
        "actuators": list(program.actuator_names),
        **additions,
        **law,
    }


def from_plain_data(data: dict[str, Any]) -> Program:
    """Return the program for which `as_plain_data` gave this data."""
    if "law" in data:
        law = _restored(_LAWS[data["law"]], data)
    else:
        law = _restored(LinearLaw, data | {"compensator": data, "feedforward": data["schedule"]})
    valid = None
    if "valid_lower" in data:
        valid = np.transpose([_array(name, data[name]) for name in ("valid_lower", "valid_upper")])
    monitor = _restored(Monitor, data["monitor"]) if "monitor" in data else None
    names = tuple(data["probes"]), tuple(data["actuators"])
    return Program(data["period"], law, *names, valid=valid, monitor=monitor)


def _plain(value: Any) -> Any:
    """Return a dataclass as a dictionary of its fields, and an array as lists."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    array = np.asarray(value)
    return np.where(np.isinf(array), np.array(None), array).tolist()


def _restored(kind: Any, data: dict[str, Any]) -> Any:
    """Return the dataclass of this kind whose fields `_plain` has put in the data."""
    types = get_type_hints(kind)

    def value_of(name: str) -> Any:
        if is_dataclass(types[name]):
            return _restored(types[name], data[name])
        return _array(name, data[name]) if types[name] is np.ndarray else data[name]

    return kind(**{field.name: value_of(field.name) for field in fields(kind)})


def _array(name: str, entries: Any) -> np.ndarray:
    """Return the table with this name. In a table of lower limits None is −∞, and elsewhere ∞."""
    array = np.array(entries, dtype=float)
    return np.where(np.isnan(array), -math.inf if name.endswith("lower") else math.inf, array)
