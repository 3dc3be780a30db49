"""The rules for where code lives, beyond the import contract that `make lint` checks."""

import configparser
import re

from helpers import ROOT

PACKAGE = ROOT / "fdctrl"
INTERNALS = re.compile(
    r"cell_node_map|node_set|dof_dset|cell_set|cell_subset|cell_closure|boundary_nodes|topology_dm"
    r"|exterior_facets|finat_element|_ufl_class_|functionspaceimpl|MatrixBase"
    r"|(from|import) (pyop2|firedrake\.(?!petsc))"
)


def test_only_one_package_uses_firedrakes_internals():
    users = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if INTERNALS.search(path.read_text("utf-8"))
    }
    assert users == {"fem"}


def test_the_manual_lists_the_packages_in_the_order_of_the_import_contract():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    contract = re.findall(r"\w+", setup["importlinter:contract:layers"]["layers"])
    manual = (ROOT / "docs" / "development.md").read_text("utf-8")
    assert re.findall(r"^\| `fdctrl/(\w+)", manual, re.MULTILINE) == contract[::-1]
