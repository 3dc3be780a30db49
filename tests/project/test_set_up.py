"""An unsupported system or build of Firedrake is refused by name."""

import importlib
import shutil
import subprocess

import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import ROOT

import fdctrl.numerics.fem


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ImportError, match="complex build of Firedrake"):
        importlib.reload(fdctrl.numerics.fem)


def test_the_build_asks_for_debian_before_it_needs_any_command(tmp_path):
    command = shutil.which("bash"), ROOT / ".setup" / "build-firedrake", tmp_path / "build"
    result = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith("This build needs Debian")
