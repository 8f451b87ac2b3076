"""Blocks to build a model from. docs/blocks.md is the tutorial and the reference.

>>> import phaserjax
>>> sweep = Lfo(rate_hz=0.5, low=300, high=2_000, geometric=True)
>>> stages = Series(*(AllPass(sweep) for _ in range(4)))
>>> phaser = Parallel(dry=Gain(0.5), wet=Series(Feedback(stages, Gain(0.4)), Gain(0.5)))
>>> phaserjax.render(phaser, [1.0, 0.0, 0.0], 44_100).shape
(3,)
"""

from phaserjax.blocks.checks import check
from phaserjax.model.graph.basic_blocks import (
    AllPass,
    BendingAllPass,
    FilterBank,
    Gain,
    OnePole,
    Section,
    ShortDelay,
    Waveshaper,
)
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Oversampled, Parallel, Series, Unit
from phaserjax.model.graph.node import parameter, static
from phaserjax.model.graph.ring_blocks import Delay, Fir
from phaserjax.model.graph.signal_sources import Curve, Envelope, Knob, Lfo
from phaserjax.model.graph.space_blocks import Echo, Room
from phaserjax.model.graph.stereo import Cross, Stereo

__all__ = [
    "AllPass",
    "BendingAllPass",
    "Block",
    "Cross",
    "Curve",
    "Delay",
    "Echo",
    "Envelope",
    "Feedback",
    "FilterBank",
    "Fir",
    "Gain",
    "Knob",
    "Lfo",
    "OnePole",
    "Oversampled",
    "Parallel",
    "Room",
    "Section",
    "Series",
    "ShortDelay",
    "Stereo",
    "Unit",
    "Waveshaper",
    "check",
    "parameter",
    "static",
]
