"""Random circuits for a fit from a start: each as a user would write it, and at hidden numbers."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax import blocks

KINDS = ("stages", "line", "peak", "level")
JOINS = ("alone", "side by side", "in a row", "in one loop")
_LOOP_GAIN = 0.75


class Circuit(NamedTuple):
    """`start` has middling numbers that are the same for every seed."""

    name: str
    start: blocks.Block
    hidden: blocks.Block


def random_circuit(seed: int) -> Circuit:
    """One or two swept parts, which have an LFO each."""
    rng = np.random.default_rng([39, seed])
    join = JOINS[seed % len(JOINS)]
    odds = [0.45, 0.55, 0, 0] if join == "in one loop" else [0.4, 0.35, 0.15, 0.1]
    kinds = [str(kind) for kind in rng.choice(KINDS, 1 if join == "alone" else 2, p=odds)]
    counts = 2 * rng.integers(1, 5, 2)

    def built(numbers: _Numbers) -> blocks.Block:
        parts = [_part(kind, int(count), numbers) for kind, count in zip(kinds, counts)]
        if join == "in one loop":
            return _mixed([_looped(blocks.Series(*parts), numbers)], numbers)
        parts = [
            _looped(part, numbers) if kind in KINDS[:2] else part
            for kind, part in zip(kinds, parts)
        ]
        if join == "in a row":
            return blocks.Series(*(_mixed([part], numbers) for part in parts))
        return _mixed(parts, numbers)

    return Circuit(f"{' and '.join(kinds)}, {join}", built(_Numbers(None)), built(_Numbers(rng)))


class _Numbers(NamedTuple):
    """Draws each number, or with no generator gives the middling one."""

    rng: Any

    def pick(self, middling: float, low: float, high: float) -> float:
        if self.rng is None:
            return middling
        if low <= 0:
            return float(self.rng.uniform(low, high))
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def lfo(self, rate_hz: float, low: float, high: float, *, geometric: bool = False) -> Any:
        shape = "sine" if self.rng is None else str(self.rng.choice(["sine", "triangle"]))
        return blocks.Lfo(rate_hz, low, high, shape, self.pick(0.0, 0, 1), geometric)


def _part(kind: str, stages: int, numbers: _Numbers) -> blocks.Block:
    pick, rate_hz = numbers.pick, numbers.pick(1.0, 0.2, 4.0)
    if kind == "line":
        # A fast sweep is shallow, or it would bend the pitch by far more than any pedal does.
        low_ms, width_ms = pick(2.0, 0.5, 12), min(pick(4.0, 1, 8), 4 / rate_hz)
        return blocks.Delay(numbers.lfo(rate_hz, low_ms, low_ms + width_ms))
    if kind == "level":
        return blocks.Gain(numbers.lfo(pick(1.0, 2, 9), pick(0.5, 0, 0.6), 1.0))
    low_hz = pick(400.0, 120, 700)
    sweep = numbers.lfo(rate_hz, low_hz, low_hz * pick(4.0, 2.5, 12), geometric=True)
    if kind == "peak":
        return blocks.Section(sweep, pick(0.3, 0.08, 0.5), low=0, high=0)
    return blocks.Series(*[blocks.AllPass(sweep)] * stages)


def _looped(part: blocks.Block, numbers: _Numbers) -> blocks.Block:
    return blocks.Feedback(part, blocks.Gain(numbers.pick(0.0, -_LOOP_GAIN, _LOOP_GAIN)))


def _mixed(parts: list[blocks.Block], numbers: _Numbers) -> blocks.Block:
    wet = (blocks.Series(part, blocks.Gain(numbers.pick(1.0, 0.4, 1.2))) for part in parts)
    return blocks.Parallel(blocks.Gain(numbers.pick(1.0, 0.5, 1.2)), *wet)
