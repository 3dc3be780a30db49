"""The examples in the docstrings run, and print what they show."""

import doctest
import pkgutil
from importlib import import_module

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fdctrl

MODULES = [import_module(info.name) for info in pkgutil.walk_packages(fdctrl.__path__, "fdctrl.")]
DOCSTRINGS = [
    found for module in MODULES for found in doctest.DocTestFinder().find(module) if found.examples
]


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda found: found.name.rpartition(".")[2])
@pytest.mark.slow
def test_the_example_prints_what_it_shows(docstring, tmp_path, monkeypatch):
    """An example sees the three imports that docs/interface.md names, and not its own module."""
    monkeypatch.chdir(tmp_path)
    docstring.globs = {"fdctrl": fdctrl, "np": np}
    exec("from firedrake import *", docstring.globs)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failures = []
    doctest.DocTestRunner(verbose=False, optionflags=flags).run(docstring, out=failures.append)
    plt.close("all")
    assert not failures, "".join(failures)


def test_every_public_name_but_the_errors_has_an_example():
    public = [getattr(fdctrl, name) for name in fdctrl.__all__]
    calls = [c for c in public if not (isinstance(c, type) and issubclass(c, Exception))]
    collected = {found.name for found in DOCSTRINGS}
    assert {f"{call.__module__}.{call.__name__}" for call in calls} - collected == set()
