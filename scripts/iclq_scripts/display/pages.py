"""Self-contained HTML pages from the templates. Every value is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

FORMAT_VERSION = 1


def render_page(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("iclq_scripts.display"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(format_version=FORMAT_VERSION, **values)
