"""Splits the work of one sample into passes, each of which is a loop over a run of samples.

A recursion must go one sample at a time, and the processor would wait on any long chain of
exponentials beside it, such as that from an envelope to a filter's coefficients. So those get
passes of their own, which a compiler can vectorise. Only odd passes have any state.
"""

import graphlib
from collections.abc import Collection, Mapping

import numpy as np

from phaserjax.exports.printer.expressions import Value
from phaserjax.exports.printer.operations import COSTLY


def passes(needs: Mapping[Value, Collection[Value]], states: Collection[Value]) -> dict[Value, int]:
    """The earliest pass that suits each value. Values that need each other share one.

    Args:
        needs: For each value, those that may not be in a later pass. A state needs its next value.
        states: The values that are carried from one sample to the next.
    """
    group_of = components(needs)
    members: dict[int, list[Value]] = {}
    earlier: dict[int, set[int]] = {}
    for value, group in group_of.items():
        members.setdefault(group, []).append(value)
        earlier.setdefault(group, set()).update({group_of[x] for x in needs[value]} - {group})
    numbers: dict[int, int] = {}
    for group in graphlib.TopologicalSorter(earlier).static_order():
        number = max((numbers[own] for own in earlier[group]), default=0)
        if any(value in states for value in members[group]):
            number += 1 - number % 2
        elif members[group][0].operation in COSTLY:
            number += number % 2
        numbers[group] = number
    return {value: numbers[group] for value, group in group_of.items()}


def components(needs: Mapping[Value, Collection[Value]]) -> dict[Value, int]:
    """The number of each value's strongly connected component."""
    from scipy import sparse  # Slow to import.

    places = {value: place for place, value in enumerate(needs)}
    edges = np.array([(places[x], places[y]) for x in needs for y in needs[x]], int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(edges)), edges.T), (len(places) + 1,) * 2)
    return dict(
        zip(needs, sparse.csgraph.connected_components(graph, connection="strong")[1].tolist())
    )
