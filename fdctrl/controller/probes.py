"""The probes of a controller: checked, copied, and stored in its file."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from ufl.classes import Expr

from fdctrl.dynamics.probes import (
    Probe,
    probe_list,
    probe_names,
    probe_place,
    probe_rows,
    probe_sensors,
    probe_weight,
)
from fdctrl.numerics.fem.expressions import assignables, copy_of, depends_on
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import StateSpace
from fdctrl.results.io.archive import Archive


def frozen_probes(probes: Probe | Iterable[Probe], problem: FrozenProblem) -> tuple[Probe, ...]:
    """Return named copies of the user's probes, which no later change to their data affects."""
    given = probe_list(probes)
    states = StateSpace(problem.model, problem.mesh, 2)
    probe_rows(given, states)  # This raises an error for any probe that cannot be read.
    check_probes(given, problem, states)
    names = probe_names(given)
    lags, delays = (times.tolist() for times in probe_sensors(given))
    copies = []
    for probe, name, lag, delay in zip(given, names, lags, delays, strict=True):
        component = probe.component
        if not isinstance(component, str | None):
            component = int(component)
        where, weight = map(_copied, _place_and_weight(probe, name, states))
        copies.append(
            Probe(where, component, name, lag=lag, delay=delay, valid=probe.valid, weight=weight)
        )
    return tuple(copies)


def check_probes(probes: Sequence[Probe], problem: FrozenProblem, states: StateSpace) -> None:
    """Raise an error if a probe is of a kind that no controller can use."""
    probe_sensors(probes)
    for probe, name in zip(probes, probe_names(probes), strict=True):
        subject = f"the probe {name!r}"
        if problem.model.has_pressure and probe.component == "pressure":
            raise ValueError(
                f"{subject} reads the pressure, which the small model does not have: "
                "read a component of the velocity instead"
            )
        complaints = "must not move, but its region", "must not change, but its weight"
        for data, complaint in zip(_place_and_weight(probe, name, states), complaints, strict=True):
            if isinstance(data, Expr) and any(depends_on(data, t) for t in problem.user_times):
                raise ValueError(f"{subject} {complaint} holds the time")


def _place_and_weight(probe: Probe, name: str, states: StateSpace) -> tuple[Any, Expr | None]:
    """Return the probe's point or region, and its weight. Either is None if it was not given."""
    subject = f"the probe {name!r}"
    place = None if probe.where is None else probe_place(probe, subject, states.mesh)
    weight = None if probe.weight is None else probe_weight(probe, subject, states, states.mesh)
    return place, weight


def _copied(data: Any) -> Any:
    """Return a region or a weight with copies of all its data. A point or None needs no copy."""
    if not isinstance(data, Expr):
        return data
    return ufl.replace(data, {value: copy_of(value) for value in assignables(data)})


def stored_probes(probes: Sequence[Probe]) -> dict[str, Any]:
    """Return the entries for `write_archive`, which takes an expression only at the top level."""
    entries: dict[str, Any] = {
        "probes": [(probe.component, probe.name) for probe in probes],
        "sensors": [{"lag": each.lag, "delay": each.delay, "valid": each.valid} for each in probes],
    }
    for k, probe in enumerate(probes):
        entries[f"probe_{k}"] = probe.where
        if probe.weight is not None:
            entries[f"probe_weight_{k}"] = probe.weight
    return entries


def restored_probes(archive: Archive) -> tuple[Probe, ...]:
    """Return the probes whose entries `stored_probes` gave."""
    header = archive.header

    def data(key: str) -> Any:
        entry = header.get(key)
        if isinstance(entry, int):
            return archive.expressions[entry]
        return None if entry is None else tuple(entry)

    sensors = header.get("sensors", [{}] * len(header["probes"]))
    return tuple(
        Probe(data(f"probe_{k}"), *labels, weight=data(f"probe_weight_{k}"), **sensor)
        for k, (labels, sensor) in enumerate(zip(header["probes"], sensors, strict=True))
    )
