"""Linear systems for python-control, which is an optional dependency."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdctrl.dynamics.program import Program


def state_space(program: Program) -> Any:
    """Return the `control.StateSpace` from the readings' errors to the amplitudes' corrections."""
    matrices = program.law.linearised().unclipped()
    return named_system(matrices, program.period, program.probe_names, program.actuator_names)


def imported_control(caller: str) -> Any:
    """Return the package `control`, or raise an ImportError that names the function `caller`."""
    try:
        import control
    except ImportError as error:
        raise ImportError(f"{caller} needs python-control: run `pip install control`") from error
    return control


def named_system(
    matrices: Sequence[np.ndarray], period: float, inputs: Sequence[str], outputs: Sequence[str]
) -> Any:
    """Return the `control.StateSpace` of (A, B, C, D). The period 0 stands for continuous time."""
    return imported_control("state_space").ss(
        *matrices,
        dt=period,
        inputs=_signal_names(inputs),
        outputs=_signal_names(outputs),
        remove_useless_states=False,
    )


def _signal_names(names: Sequence[str]) -> list[str]:
    """Return distinct names without full stops.

    python-control refuses a full stop in a name, and would merge two signals of one name.
    """
    signals: list[str] = []
    for name in names:
        signal = name.replace(".", "_")
        while signal in signals:
            signal += "_"
        signals.append(signal)
    return signals
