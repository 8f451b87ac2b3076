"""Fills a page's template. Everything is embedded, so that a page is one file."""

import base64
import functools
from typing import Any

import jinja2

from phaserjax import wording


def fill(package: str | None, template: str, /, **values: Any) -> str:
    """One of a package's templates, with every value escaped. It can include this folder's."""
    return _environment(package).get_template(template).render(**values)


def data_uri(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


@functools.cache
def _environment(package: str | None) -> jinja2.Environment:
    """It keeps the templates that it has compiled, for a batch's next page."""
    folders = [jinja2.PackageLoader(str(name), "") for name in (package, __package__)]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(folders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["percent"] = wording.percent
    return environment
