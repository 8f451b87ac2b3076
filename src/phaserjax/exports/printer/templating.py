"""How the templates of every printed language are read and filled."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import jinja2


def environment(package: str, folder: str, literal: Callable[..., str]) -> "jinja2.Environment":
    """Returns the Jinja environment for a package's folder of templates. `literal` writes a number
    of a NumPy kind."""
    import jinja2

    def numbers(array: np.ndarray) -> str:
        items = ", ".join(literal(x, array.dtype.kind).strip("()") for x in array.tolist())
        return "\n    ".join(textwrap.wrap(items, 96, break_on_hyphens=False))

    made = jinja2.Environment(
        loader=jinja2.PackageLoader(package, folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    made.filters |= {"numbers": numbers, "literal": literal}
    return made
