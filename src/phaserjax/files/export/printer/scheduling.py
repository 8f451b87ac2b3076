"""Splits the work of one sample into passes, each of which is a loop over a run of samples.

A recursion must go one sample at a time, and the processor would wait on any long chain of
exponentials beside it, such as that from an envelope to a filter's coefficients. So those get
passes of their own, which a compiler can vectorise. Only odd passes have any state.
"""

import graphlib
from collections.abc import Collection, Iterator, Mapping

from phaserjax.files.export.printer.expressions import Value
from phaserjax.files.export.printer.operations import COSTLY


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
    """The number of each value's strongly connected component, by Kosaraju's algorithm: see
    T. Cormen and others, "Introduction to Algorithms", 3rd edition, section 22.5.

    SciPy has this too, but importing it would add a quarter of a second to every fit's report.
    """
    users: dict[Value, list[Value]] = {value: [] for value in needs}
    for value, needed in needs.items():
        for other in needed:
            users[other].append(value)

    seen: set[Value] = set()
    finished = [value for root in needs for value in _post_order(root, needs, seen)]
    seen.clear()
    numbers = {
        value: number
        for number, root in enumerate(reversed(finished))
        for value in _post_order(root, users, seen)
    }
    return {value: numbers[value] for value in needs}


def _post_order(
    root: Value, edges: Mapping[Value, Collection[Value]], seen: set[Value]
) -> Iterator[Value]:
    """A depth-first walk that passes over what is `seen`, and adds to it. It keeps its own stack,
    for a step's chain of values can be deeper than Python's."""
    if root in seen:
        return
    seen.add(root)
    stack = [(root, iter(edges[root]))]
    while stack:
        unseen = next((value for value in stack[-1][1] if value not in seen), None)
        if unseen is None:
            yield stack.pop()[0]
        else:
            seen.add(unseen)
            stack.append((unseen, iter(edges[unseen])))
