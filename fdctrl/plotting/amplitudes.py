"""The plot of the actuators' amplitudes against time."""

from typing import TYPE_CHECKING

from fdctrl.plotting.fields import drawable
from fdctrl.results.result import Result, sampled_amplitudes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_amplitudes(solution: Result, axes: "Axes | None" = None) -> "Axes":
    """Plot each actuator's amplitude against time, and return the axes.

    Raises TypeError unless `solution` is a result whose control is made of `Actuators`.
    """
    axes = sampled_amplitudes(drawable(solution), None).plot(axes)
    axes.set_title("Actuators")
    return axes
