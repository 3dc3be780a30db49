"""A Sphinx extension that keeps a number such as 1e-07 on one line in a narrow table column."""

import re

from docutils import nodes
from sphinx.application import Sphinx

_NUMBER = re.compile(r"([-+]?[\d.]+e-\d+)")


def _mark_numbers(_: Sphinx, document: nodes.document) -> None:
    for table in document.findall(nodes.table):
        for text in list(table.findall(nodes.Text)):
            if isinstance(text.parent, nodes.paragraph):
                # Splitting on a group leaves the numbers at the odd positions.
                parts = [
                    nodes.inline(text=part, classes=["number"]) if n % 2 else nodes.Text(part)
                    for n, part in enumerate(_NUMBER.split(text))
                ]
                text.parent.replace(text, parts)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _mark_numbers)
