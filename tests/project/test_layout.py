"""The rules for where code lives, beyond the import contract that `make lint` checks."""

import ast
import configparser
import re
from collections import Counter

from helpers import ROOT

PACKAGE = ROOT / "fdctrl"
TESTS = ROOT / "tests"
MANUAL = (ROOT / "docs" / "development.md").read_text("utf-8")
INTERNALS = re.compile(
    r"cell_node_map|node_set|dof_dset|cell_set|cell_subset|cell_closure|boundary_nodes|topology_dm"
    r"|exterior_facets|finat_element|_ufl_class_|functionspaceimpl|MatrixBase"
    r"|(from|import) (pyop2|firedrake\.(?!petsc))"
)


def source_nodes():
    """Yield each source file with each node of its syntax tree."""
    for path in *PACKAGE.rglob("*.py"), *(ROOT / "verification").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield path, node


def test_only_one_package_uses_firedrakes_internals():
    users = {
        path.parent.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if INTERNALS.search(path.read_text("utf-8"))
    }
    assert users == {"numerics/fem"}


def test_the_manual_lists_the_packages_in_the_order_of_the_import_contract():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    contract = re.findall(r"\w+", setup["importlinter:contract:layers"]["layers"])
    packages = [name for name in reversed(contract) if (PACKAGE / name).is_dir()]
    assert re.findall(r"^\| `fdctrl/(\w+)/`", MANUAL, re.MULTILINE) == packages
    assert len(packages) <= 12


def test_the_manual_follows_a_call_through_files_that_exist():
    section = re.search(r"### One call of `find_control`(.*?)###", MANUAL, re.DOTALL)[1]
    paths = re.findall(r"`([\w/]+\.py)`", section)
    assert paths and [path for path in paths if not (PACKAGE / path).exists()] == []


def test_the_tests_mirror_the_packages():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    folders = {path.relative_to(TESTS).parts[0] for path in TESTS.glob("*/**/test_*.py")}
    assert folders == packages | {"project"}


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in source_nodes() if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_statement_assigns_one_value_unless_it_is_a_swap():
    def is_packed(node):
        if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
            return False
        targets = getattr(node.targets[0], "elts", [])
        is_swap = set(map(ast.unparse, targets)) == set(map(ast.unparse, node.value.elts))
        return bool(targets) and not is_swap

    assert [f"{path}:{node.lineno}" for path, node in source_nodes() if is_packed(node)] == []
