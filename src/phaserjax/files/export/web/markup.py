"""Fills a page's template. Everything is embedded, so that a page is one file."""

import base64
from typing import Any

import jinja2


def fill(package: str | None, template: str, /, **values: Any) -> str:
    """One of a package's templates, with every value escaped. It can include this folder's."""
    folders = [jinja2.PackageLoader(str(name), "") for name in (package, __package__)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(folders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["percent"] = percent
    return environment.get_template(template).render(**values)


def percent(fraction: float) -> str:
    """To three digits, and never with a power of ten."""
    if fraction < 1e-6:
        return "under 0.0001%"
    return f"{100 * fraction:.{'3g' if fraction < 9 else '0f'}}%"


def data_uri(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
