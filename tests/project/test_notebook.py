"""The notebook runs in a real kernel, and shows progress, a table, pictures and an animation."""

import base64
import io
import os
import re
import sys

import nbformat
import numpy as np
import pytest
from helpers import ROOT
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from nbclient import NotebookClient
from PIL import Image

PATH = ROOT / "examples" / "plate.ipynb"


class ThisInterpreter(AsyncKernelManager):
    """Starts the tests' own Python, whichever kernels are installed."""

    @property
    def kernel_spec(self):
        return KernelSpec(
            argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        )


class Watcher(NotebookClient):
    """Keeps the text of each update to an output, since the notebook keeps only the last."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.updates = []

    def process_message(self, msg, cell, cell_index):
        if msg["msg_type"] == "update_display_data":
            self.updates.append(msg["content"]["data"]["text/plain"])
        return super().process_message(msg, cell, cell_index)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def shown(notebook, code, kind):
    """The outputs of this MIME type, from the cell that contains `code`."""
    (cell,) = (cell for cell in code_cells(notebook) if code in cell.source)
    return [output.data[kind] for output in cell.outputs if kind in output.get("data", ())]


def picture(encoded):
    return Image.open(io.BytesIO(base64.b64decode(encoded)))


def test_the_notebook_is_stored_without_outputs():
    notebook = nbformat.read(PATH, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.slow
def test_the_notebook_goes_from_a_mesh_to_a_verified_and_drawn_control(tmp_path):
    notebook = nbformat.read(PATH, as_version=4)
    client = Watcher(notebook, kernel_manager_class=ThisInterpreter, timeout=600)
    defaults = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "FDCTRL_PROGRESS")}
    client.execute(cwd=PATH.parent, env=defaults | {"IPYTHONDIR": str(tmp_path)})

    (table,) = shown(notebook, "find_control", "text/html")
    assert "Verification PASSED" in table and "<table>" in table
    assert any(re.match(r"fdctrl: .*replaying, step \d+ of", text) for text in client.updates)
    assert shown(notebook, "find_control", "text/plain")[:-1] == [""]  # One line, now erased.

    for code in "plot_norms", "plot_snapshot":
        (still,) = shown(notebook, code, "image/png")
        assert np.std(picture(still).convert("L")) > 10
    (animation,) = shown(notebook, "animate", "text/html")
    gif = picture(re.search(r'<img [^>]*src="data:image/gif;base64,([^"]+)"', animation)[1])
    assert (gif.n_frames, gif.info["loop"]) == (20, 0)
    assert not shown(notebook, "animate", "image/png")

    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "Warning" not in printed
    brought, removed = map(float, re.findall(r"(\d+) J", printed))
    assert removed == pytest.approx(brought, rel=5e-3)
