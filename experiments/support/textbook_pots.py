"""Textbook pedals with pots of their own, each on a taper. No code is shared with the engines."""

from typing import NamedTuple

import numpy as np

from support import textbook_phaser
from support.textbook_pedals import AutoWah, Delay, Lfo, Tremolo

# Each pot's value at both ends. "speed" is a rate pot that the table gives as a position.
POTS = {
    "phaser": {
        "speed": (0.7, 3),
        "depth": (1, 3),
        "centre": (500, 1_500),
        "feedback": (0.1, 0.7),
        "mix": (0.3, 0.6),
    },
    "flanger": {
        "speed": (0.7, 2),
        "depth": (0.5, 2.5),
        "centre": (0.8, 2.5),
        "feedback": (0.1, 0.7),
        "mix": (0.3, 0.6),
    },
    "chorus": {"speed": (0.7, 2), "depth": (0.8, 3), "centre": (8, 16), "mix": (0.3, 0.6)},
    "tremolo": {"speed": (3, 9), "depth": (0.25, 0.95)},
    "wah": {"speed": (0.8, 3), "depth": (1, 2.3), "centre": (300, 600), "feedback": (3, 8)},
}


class PottedPedal(NamedTuple):
    """Its pots run from 0 to 10. `log_tapers` are those whose value moves by equal factors."""

    kind: str
    pots: tuple[str, ...]
    log_tapers: tuple[str, ...] = ()
    shape: str = "sine"

    def play(
        self, dry: np.ndarray, sample_rate: int, setting: dict[str, float], phase: float
    ) -> np.ndarray:
        v = {}
        for pot, (low, high) in POTS[self.kind].items():
            turn = setting.get(pot, 5) / 10
            v[pot] = (
                low * (high / low) ** turn if pot in self.log_tapers else low + turn * (high - low)
            )
        lfo = Lfo(v["speed"], phase, self.shape)
        if self.kind == "phaser":
            pedal = textbook_phaser.Pedal(
                *lfo[:3],
                centre_hz=v["centre"],
                octaves=v["depth"],
                feedback=v["feedback"],
                mix=v["mix"],
            )
            return textbook_phaser.play(pedal, dry, sample_rate)
        if self.kind == "tremolo":
            return Tremolo(lfo, v["depth"]).play(dry, sample_rate)
        if self.kind == "wah":
            wah = AutoWah(lowest_hz=v["centre"], octaves=v["depth"], q=v["feedback"])
            return wah.play(dry, sample_rate, lfo.at(len(dry), sample_rate))
        return Delay(lfo, v["centre"], v["depth"], v.get("feedback", 0), v["mix"]).play(
            dry, sample_rate
        )


def random_pedal(seed: int) -> PottedPedal:
    """The kinds take turns, and have one to four pots."""
    rng, kind = np.random.default_rng([7, seed]), list(POTS)[seed % len(POTS)]
    names = list(POTS[kind])
    pots = tuple(
        map(str, rng.choice(names, rng.integers(1, min(len(names), 4) + 1), replace=False))
    )
    logs = tuple(pot for pot in pots if pot != "mix" and rng.random() < 0.5)
    return PottedPedal(kind, pots, logs, str(rng.choice(["sine", "triangle"])))


def random_settings(
    pots: tuple[str, ...], count: int, rng: np.random.Generator
) -> list[dict[str, float]]:
    """On no grid: each pot takes evenly spaced values, in an order of its own."""
    columns = [rng.permutation(np.linspace(0, 10, count)) for _ in pots]
    return [dict(zip(pots, map(float, row))) for row in zip(*columns)]
