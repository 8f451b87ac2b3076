"""What a plot shows, apart from how it is drawn: by matplotlib, or as SVG in a report.

A colour is "ink", which is the text's; "white"; or one of `COLOURS`. Lengths are as in `scales`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.plots.scales import Axis

COLOURS = ("blue", "orange", "green", "red", "purple", "brown", "pink", "olive", "cyan", "gray")


class Line(NamedTuple):
    """It has a gap at each value that is not finite."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    width: float = 1.7
    is_dotted: bool = False


class Dots(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    width: float = 3.0
    opacity: np.ndarray | float = 1.0


class Span(NamedTuple):
    """A shaded stretch of the horizontal axis."""

    start: float
    stop: float
    colour: str
    label: str = ""


Mark = Line | Dots | Span
SPAN_OPACITY = 0.25


class ColourMap(NamedTuple):
    """`values` has a row for each `y` and a column for each `x`, which are evenly spaced. They are
    coloured along `scale`, and grey where they are NaN."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    scale: Axis


class Panel(NamedTuple):
    """Each mark lies over those after it, and all over the colour map."""

    x: Axis
    y: Axis
    marks: Sequence[Mark]
    height: float
    title: str = ""
    colour_map: ColourMap | None = None


class Chart(NamedTuple):
    """Panels from top to bottom, each under its legend.

    Attributes:
        is_shared: Whether they have one legend and one horizontal axis.
        note: What stands in place of the panels, if there are none.
    """

    panels: Sequence[Panel]
    is_shared: bool = False
    legend_title: str = ""
    note: str = ""

    def legend(self, number: int) -> list[Mark]:
        """The first mark of each label, for the legend above that panel."""
        if self.is_shared and number:
            return []
        firsts: dict[str, Mark] = {}
        for panel in self.panels if self.is_shared else [self.panels[number]]:
            for mark in panel.marks:
                firsts.setdefault(mark.label, mark)
        return [mark for label, mark in firsts.items() if label]

    def shows_x(self, number: int) -> bool:
        """Whether that panel's horizontal axis is labelled."""
        return not self.is_shared or number == len(self.panels) - 1
