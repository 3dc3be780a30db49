"""A controller's linear part as a system of python-control, which is an optional dependency."""

from typing import Any

from fdctrl.dynamics.program import Program


def state_space(program: Program) -> Any:
    """Return the `control.StateSpace` from the readings' errors to the amplitudes' corrections."""
    try:
        import control
    except ImportError as error:
        raise ImportError("state_space needs python-control: run `pip install control`") from error
    return control.ss(
        *program.law.linearised().unclipped(),
        dt=program.period,
        inputs=_signal_names(program.probe_names),
        outputs=_signal_names(program.actuator_names),
        remove_useless_states=False,
    )


def _signal_names(names: tuple[str, ...]) -> list[str]:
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
