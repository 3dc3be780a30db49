"""The plot of the actuators' amplitudes against time."""

from typing import TYPE_CHECKING

from fdctrl.plotting.axes import axes_or_new
from fdctrl.plotting.fields import drawable
from fdctrl.results.result import Result, sampled_amplitudes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 12


def plot_amplitudes(solution: Result, axes: "Axes | None" = None) -> "Axes":
    """Plot each actuator's amplitude against time, and return the axes.

    Raises TypeError unless `solution` is a result whose control is made of `Actuators`.
    """
    times, values = sampled_amplitudes(drawable(solution), None)
    axes = axes_or_new(axes)
    for k, curve in enumerate(values.T):
        axes.plot(times, curve, label=f"$a_{{{k}}}$")
    axes.set(xlabel="t", ylabel="amplitude", xlim=(times[0], times[-1]), title="Actuators")
    if values.shape[1] <= _MOST_LABELS:
        axes.legend(loc="best", ncols=1 + values.shape[1] // 5)
    return axes
