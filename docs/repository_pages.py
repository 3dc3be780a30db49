"""A Sphinx extension that lets the manual link to the rest of the repository, as on GitHub.

Each script, notebook, Markdown file or folder outside docs/ that the manual links to gets a page in
docs/_repository/, and the link is pointed at that page. MyST offers other files for download.
"""

import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
GENERATED = DOCS / "_repository"
README = ROOT / "README.md"
LANGUAGES = {".py": "python", ".cff": "yaml", ".yaml": "yaml", ".cfg": "ini", ".toml": "toml"}
LANGUAGES |= dict.fromkeys(["", ".geo", ".txt"], "text")
# Fenced code is matched first, so that `f[i](x)` in it is not taken for a link.
CODE_OR_LINK = re.compile(r"^(`{3,}).*?^\1$|(?<=\]\()(?P<path>[^)#:\s]+)(?=[)#])", re.M | re.S)


def page_for(path: Path) -> Path:
    """Return the page that shows a file or folder, or the path itself if it needs no new page."""
    if path == README:
        return DOCS / "index.md"
    has_page = path.is_dir() or path.suffix in (*LANGUAGES, ".md", ".ipynb")
    if has_page and path.exists() and path.is_relative_to(ROOT) and not path.is_relative_to(DOCS):
        return GENERATED / f"{path.relative_to(ROOT)}.md"
    return path


def linked_paths(markdown: str, folder: Path) -> Iterator[Path]:
    for match in CODE_OR_LINK.finditer(markdown):
        if match["path"]:
            yield (folder / match["path"]).resolve()


def relinked(markdown: str, folder: Path, page: Path) -> str:
    """Return Markdown that was written in `folder`, with links that work from the site's `page`."""

    def replacement(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        return os.path.relpath(page_for((folder / match["path"]).resolve()), page.parent)

    return CODE_OR_LINK.sub(replacement, markdown)


def as_markdown(path: Path) -> str:
    """Return the text of a path's page. Its links are relative to the path's parent."""
    title = f"# `{path.relative_to(ROOT)}`"
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if child.name[0] not in "._")
        return "\n".join([title, *(f"- [`{name}`]({path.name}/{name})" for name in names)])
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        return "\n\n".join(
            fenced(body, "python") if kind == "code" else body for kind, body in cells
        )
    return f"{title}\n\n{fenced(text, LANGUAGES[path.suffix])}"


def fenced(code: str, language: str) -> str:
    return f"````{language}\n{code.rstrip()}\n````"


def write_pages(app: Sphinx) -> None:
    """Write a page for each path that can be reached from the manual by following links."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    sources = README, *DOCS.glob("*.md")
    pending = [path for s in sources for path in linked_paths(s.read_text("utf-8"), s.parent)]
    while pending:
        path = pending.pop()
        page = page_for(path)
        if page.exists() or not page.is_relative_to(GENERATED):
            continue
        markdown = as_markdown(path)
        pending += linked_paths(markdown, path.parent)
        parts = ["---\norphan: true\n---", relinked(markdown, path.parent, page)]
        if path.suffix in (".py", ".ipynb"):
            parts.append(
                f"{{download}}`Download {path.name} <{os.path.relpath(path, page.parent)}>`"
            )
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text("\n\n".join(parts) + "\n", "utf-8")


def relink_page(app: Sphinx, name: str, source: list[str]) -> None:
    page = DOCS / f"{name}.md"
    if not page.is_relative_to(GENERATED):
        source[0] = relinked(source[0], page.parent, page)


def relink_included(app: Sphinx, path: Path, name: str, source: list[str]) -> None:
    source[0] = relinked(source[0], (DOCS / path).parent, DOCS / f"{name}.md")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", relink_page)
    app.connect("include-read", relink_included)
