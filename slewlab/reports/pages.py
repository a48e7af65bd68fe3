"""Self-contained HTML pages. Every value is escaped."""

import re
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from bsk_envs.support.files import write_text

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
# A line must not end between a number and its unit.
_TEMPLATES.filters["tied"] = partial(re.compile(r"(?<=\d) (?=%|(s|dB|Hz|J)\b)").sub, "\u00a0")


def write_page(template: str, path: Path, **values: Any) -> None:
    """Fill a template and write it."""
    page = _TEMPLATES.get_template(f"{template}.html.jinja")
    write_text(path, page.render(version=metadata.version("slewlab"), **values))
