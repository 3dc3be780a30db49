"""Tables in HTML, which is how Jupyter shows reports and studies. All text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(rows: Iterable[Sequence[str]], *, headings: Sequence[str] = ()) -> str:
    """Return a table in which the first entry of each row is the row's label."""
    head = "".join(_cell("th", heading) for heading in headings)
    body = "".join(
        f"<tr>{_cell('th', label)}{''.join(_cell('td', entry) for entry in entries)}</tr>"
        for label, *entries in rows
    )
    header = f"<thead><tr>{head}</tr></thead>" if head else ""
    return f"<table>{header}<tbody>{body}</tbody></table>"


def html_paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _cell(tag: str, text: str) -> str:
    # Jupyter would typeset whatever lies between two dollar signs in the same element.
    literal = escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="text-align: left">{literal}</{tag}>'
