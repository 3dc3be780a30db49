"""Sphinx's settings for the site, which `make docs` builds."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
del sys.argv[1:]  # PETSc would take Sphinx's options for its own, and warn that they are unused.

import fdctrl  # noqa: E402

project = "fdctrl"
author = copyright = "The fdctrl developers"
release = fdctrl.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # The site carries its own MathJax, and so needs no network.
    "repository_pages",
    "unbroken_numbers",
]

# Read Markdown as GitHub does.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

# In a docstring, `name` is a link if that name is documented, and otherwise plain code.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The annotations use internal aliases, so the docstrings use words.
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fdctrl {release}"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # To fit 100 columns.
