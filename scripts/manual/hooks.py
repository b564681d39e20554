"""Lets MkDocs build pages that are written to be read as plain files in a checkout."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_FORMULA = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)
_API_ROW = re.compile(r"\| `(\S+)` \|.*\n")
# So that long lines of code and tables of many agents are not cut off at the page's edge.
_STYLE = """
.md-grid { max-width: 68rem }
.md-typeset pre > code { white-space: pre-wrap; font-size: 0.8em }
.md-typeset table:not([class]) :is(th, td) { min-width: 0; padding: 0.6em 0.8em }
.md-typeset table :is(a, code) { word-break: normal }
"""


def on_files(files: Files, config: Any) -> Files:
    """Add the changelog, the examples and a style, which lie outside docs/."""
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    files.append(File.generated(config, "manual.css", content=_STYLE))
    for path in filter(Path.is_file, (ROOT / "examples").iterdir()):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **context: Any) -> str:
    """Point links at the copies of the examples, and add docstrings below the API's tables."""

    def with_docstrings(rows: re.Match[str]) -> str:
        linked = re.sub(r"^\| `(\S+)`", r"| [`\1`](#\1)", rows[0], flags=re.MULTILINE)
        return linked + "".join(f"\n::: {name}\n" for name in _API_ROW.findall(rows[0]))

    if page.file.src_uri == "results.md":  # its tables need the width
        page.meta["hide"] = ["toc"]
    if page.file.src_uri == "api.md":
        markdown = re.sub(f"(?:{_API_ROW.pattern})+", with_docstrings, markdown)
    return markdown.replace("](../examples/", "](examples/")


def on_page_content(page_html: str, **context: Any) -> str:
    """Turn formulas into MathML, which browsers draw with no script."""

    def as_mathml(formula: re.Match[str]) -> str:
        drawn = convert(html.unescape(formula[1]), display="block")
        return f'<div style="overflow-x: auto; font-size: 1.2em; padding: 0.4em 0">{drawn}</div>'

    return _FORMULA.sub(as_mathml, page_html)
