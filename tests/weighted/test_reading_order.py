"""The reading order in the docstring of `fdctrl.weighted` matches the package and the manual."""

import re

from helpers import ROOT

import fdctrl.weighted

PACKAGE = ROOT / "fdctrl" / "weighted"
GUIDE = fdctrl.weighted.__doc__
# A path is in backticks, and ends in ".py" or in a slash.
PATHS = re.findall(r"`([\w/]+(?:\.py|/))`", GUIDE)


def test_every_named_path_exists():
    assert [path for path in PATHS if not (PACKAGE / path).exists()] == []


def test_every_child_of_the_package_is_named():
    modules = {path.name for path in PACKAGE.glob("*.py")} - {"__init__.py"}
    subpackages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.split("/")[0] for path in PATHS} == modules | subpackages


def test_every_named_section_is_in_the_page_that_is_named_before_it():
    _, *parts = re.split(r"(docs/\w+\.md)", GUIDE)
    assert parts
    for page, text in zip(parts[::2], parts[1::2], strict=True):
        headings = re.findall(r"^#+ (.+)$", (ROOT / page).read_text("utf-8"), re.MULTILINE)
        titles = re.findall(r'"([^"]+)"', text)
        assert titles, page
        assert set(titles) <= set(headings), page
