"""The parts of a pedal's graph that every core shares: the network, the chain and the modulation.

A core builds its own part from these helpers, in its `core`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.arrays import Array, is_known, namespace
from phaserjax.model import modulation, oversampling
from phaserjax.model.chain import Chain, Drive
from phaserjax.model.filters import Filter
from phaserjax.model.graph.basic_blocks import Gain, Section, ShortDelay, Waveshaper
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Oversampled, Parallel, Series, Unit
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.graph.signal_sources import Envelope, Lfo
from phaserjax.model.graph.signals import Source
from phaserjax.model.network import Network

_FAINTEST = 1e-12


def lfo(rate_hz: Array, phase: Array, values: Array, *, geometric: bool = False) -> Any:
    """An LFO through one cycle of values, or the one value if there are no more."""
    if len(values) == 1:
        return values[0]
    low, high, table = _ends_and_heights(values, geometric)
    return Lfo(rate_hz, low, high, phase=phase, geometric=geometric, table=table)


def lfos(moving: modulation.Modulation, drifts: bool) -> list[Any]:
    """What each LFO of a pedal adds to the position. Each wave of a pull or of the drift is an
    `Lfo` of its own."""
    timing, sines = list(zip(*moving[:2])), moving.drift.sines() if moving.drift and drifts else []
    drift = [Lfo(hz, -size, size, phase=phase) for size, hz, phase in sines]

    def read(number: int, wave: Any, more: Sequence[Any] = ()) -> Any:
        ahead = [*(() if number else drift), *more]
        return wave.shifted(total(ahead)) if ahead else wave

    def pulled(number: int, pull: modulation.Pull | None) -> list[Any]:
        if not pull:
            return []
        (rate_hz, phase), slow = timing[number], 1 - number
        ahead, skew, dwell = (read(slow, lfo(*timing[slow], own)) for own in pull.tables())
        cosine, sine = (read(number, Lfo(rate_hz, -1, 1, phase=phase + x)) for x in (0.5, 0.25))
        return [ahead, skew * cosine, dwell * sine]

    waves = (lfo(*own, table) for own, table in zip(timing, moving.tables))
    return [read(i, wave, pulled(i, moving.pulls[i])) for i, wave in enumerate(waves)]


def envelope(own: modulation.EnvelopeCurve) -> Envelope:
    """What it adds to the position."""
    low, high, table = _ends_and_heights(own.curve, False)
    full_level = own.full_level / namespace(own).maximum(own.sensitivity, _FAINTEST)
    timing = own.attack_seconds, own.release_seconds
    return Envelope(low, high, *timing, full_level, False, own.smoothing_seconds, own.power, table)


def exp(x: Any) -> Any:
    """Takes the exponential of a source or a number. The next two take either as well."""
    return x.exp() if isinstance(x, Source) else namespace(x).exp(x)


def log(x: Any) -> Any:
    return x.log() if isinstance(x, Source) else namespace(x).log(x)


def clip(x: Any, low: float, high: float) -> Any:
    return x.clip(low, high) if isinstance(x, Source) else namespace(x).clip(x, low, high)


def held_within(x: Any, low: float, high: float) -> Any:
    """A number that is clipped, or a source as it is, for a block that holds its sweep in range."""
    return x if isinstance(x, Source) else clip(x, low, high)


def total(terms: Sequence[Any]) -> Any:
    """Their sum, with no 0 to start from."""
    return sum(terms[1:], terms[0])


def times(x: Any, factor: Any) -> Any:
    return x if not isinstance(factor, Source) and is_known(factor, 1) else x * factor


def section(f: Filter) -> Block | None:
    """None for a filter that does nothing."""
    return None if all(is_known(gain, 1) for gain in f[2:]) else Section(*f)


def in_series(**parts: Block | None) -> Series:
    return Series(**{name: part for name, part in parts.items() if part is not None})


def around(
    core: Block, net: Network, chain: Chain | None, sample_rate: int, is_oversampled: bool
) -> Unit:
    """The whole pedal. A chain's drive before it is outside the `Unit` of its envelope."""
    dry: Block = Gain(net.dry)
    if not is_known(net.feedback, 0):
        delay = ShortDelay(1_000 * net.delay_samples / sample_rate)
        delayed = None if is_known(net.delay_samples, 0) else delay
        back = in_series(delay=delayed, filter=section(net.loop), feedback=Gain(net.feedback))
        core = Feedback(core, back)
    if is_oversampled:
        core, dry = (
            Oversampled(core),
            Series(late=Fir(np.eye(oversampling.LATENCY + 1)[-1]), level=dry),
        )
    wet = in_series(core=core, filter=section(net.wet), level=Gain(net.level))
    mix = Parallel(dry=dry, wet=wet)
    pedal = Unit(in_series(pre=section(net.pre), mix=mix, post=section(net.post)), sample_rate)
    if not chain:
        return pedal
    tremolo = cabinet = None
    if own := chain.tremolo:
        tremolo = Gain(lfo(own.rate_hz, own.phase, 1 + own.amount * (own.levels - 1)))
    if chain.cabinet:
        taps, amount = chain.cabinet
        cabinet = Fir(amount * taps + (1 - amount) * (np.arange(len(taps)) == 0), sample_rate)
    before, after = _drive(chain.drive_before), _drive(chain.drive_after)
    parts = in_series(
        drive_before=before, pedal=pedal, tremolo=tremolo, drive_after=after, cabinet=cabinet
    )
    return Unit(parts, sample_rate)


def _drive(drive: Drive | None) -> Block | None:
    if not drive:
        return None
    return Waveshaper(drive.gain, drive.bias, drive.hardness, 1 - drive.amount * (1 - drive.clean))


def _ends_and_heights(values: Array, is_log: bool) -> tuple[Array, Array, Array]:
    xp = namespace(values)
    even = xp.log(values) if is_log else values
    return values.min(), values.max(), (even - even.min()) / (xp.ptp(even) + _FAINTEST)
