"""The tables and the sizes of a whole program: its law, its valid ranges and its monitor."""

import numpy as np

from fdctrl.controller.handover.c.filling import Filling
from fdctrl.controller.handover.c.laws import law_in_c
from fdctrl.dynamics.monitor import STEPS_OF_ROOM, Monitor
from fdctrl.dynamics.program import HANDOVER_STEPS, Program


def program_filling(program: Program, exact: Program) -> Filling:
    """Return the filling for a program, which is the `exact` one or else a rounded copy of it."""
    law = program.law
    sizes = {"PROBES": len(program.probe_names), "ACTUATORS": len(law.lower), "ORDER": law.order}
    sizes["HANDOVER_STEPS"] = HANDOVER_STEPS
    tables = {"period": np.array(program.period, law.lower.dtype)}
    filling = Filling({law.kind}, sizes, tables | {"lower": law.lower, "upper": law.upper})
    filling |= law_in_c(program, exact).filling()
    if program.valid is not None:
        lower, upper = program.valid.T
        filling |= Filling({"valid"}, tables={"valid_lower": lower, "valid_upper": upper})
    if program.monitor:
        filling |= _monitor(program.monitor)
    return filling


def _monitor(monitor: Monitor) -> Filling:
    tables = {
        "reference_readings": monitor.reference_readings,
        "reference_amplitudes": monitor.reference_amplitudes,
        "F": monitor.F,
        "H": monitor.H,
        "L": monitor.L,
        "C": monitor.C,
        "P": monitor.P,
        "limits": monitor.limits,
        "jumps": monitor.jumps,
        "still_rooms": monitor.still_rooms,
        "round_off": monitor.round_off,
        "steps_of_room": np.array(STEPS_OF_ROOM, monitor.limits.dtype),
        "start_room": np.broadcast_to(monitor.start_room, monitor.limits.shape),
        "fade": monitor.fade,
    }
    return Filling(
        {"monitor"},
        {"MONITOR_ORDER": len(monitor.F), "PATIENCE": monitor.patience},
        {"safe": monitor.safe} | {f"monitor_{name}": table for name, table in tables.items()},
    )
