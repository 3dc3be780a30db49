"""An animation that plays in Jupyter. Importing this module imports matplotlib."""

from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib import pyplot, rcParams
from matplotlib.animation import FuncAnimation


class PlayingAnimation(FuncAnimation):
    """A `FuncAnimation` that Jupyter shows as a looping GIF, which needs no script or network."""

    _fig: Any

    def _repr_html_(self) -> str:
        if rcParams["animation.html"] != "none":  # The user has chosen one of matplotlib's players.
            html = super()._repr_html_()
        else:
            with TemporaryDirectory() as folder:
                path = Path(folder, "animation.gif")
                self.save(path, writer="pillow")
                encoded = b64encode(path.read_bytes()).decode("ascii")
            html = f'<img alt="An animation" src="data:image/gif;base64,{encoded}">'
        pyplot.close(self._fig)  # Jupyter would otherwise show the last frame again, as a still.
        return html
