"""The fixed part of a pedal, around its core, and the transfer function."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax.arrays import Array, namespace, on_host, remembering
from phaserjax.model import filters
from phaserjax.model.filters import Filter

FILTERS = ("pre", "wet", "loop", "post")
_SILENT_GAIN = 1e-9  # A filter with less has no shape to keep.


class Network(NamedTuple):
    """u = pre(x);  w = core(u + feedback·loop(w delayed));  y = post(dry·u + level·wet(w))."""

    pre: Filter
    wet: Filter
    loop: Filter
    post: Filter
    dry: Array
    level: Array
    feedback: Array
    delay_samples: Array


class Paths(NamedTuple):
    """The network's three complex gains at each frequency."""

    direct: Array
    forward: Array
    loop: Array

    def transfer(self, core: Array) -> Array:
        """H, given the response of the core."""
        return self.direct + self.forward * core / (1 - self.loop * core)


def paths(network: Network, warped: Array, frequency_hz: Array, sample_rate: Array) -> Paths:
    """Evaluates the network at `frequency_hz`, which the filters see as `warped`."""
    pre, wet, loop, post = (filters.response(f, warped, sample_rate) for f in network[:4])
    angle = -2j * np.pi * frequency_hz * network.delay_samples / sample_rate
    delay = namespace(angle).exp(angle)
    return Paths(
        pre * post * network.dry, pre * post * wet * network.level, network.feedback * loop * delay
    )


def to_fields(net: Network, sample_rate: int, is_linear: bool = True) -> dict[str, Any]:
    """A `Pedal`'s fields, with the filters' levels moved into gain, mix and feedback.

    Unless the core `is_linear`, `pre` keeps its level, which the core hears.
    """
    xp, unit, levels = namespace(net), {}, {}
    for name, f in zip(FILTERS, net[:4]):
        unit[name], levels[name] = _without_level(f, sample_rate, name == "loop")
    if not is_linear:
        unit["pre"], levels["pre"] = net.pre, 1.0
    dry, wet = net.dry, net.level * levels["wet"]
    sign = xp.where(xp.where(dry == 0, wet, dry) < 0, -1.0, 1.0)
    total = xp.abs(dry) + xp.abs(wet)
    unit["wet"] = unit["wet"].scaled(xp.where(sign * wet < 0, -1.0, 1.0))
    fields = unit | {
        "gain": sign * total * levels["pre"] * levels["post"],
        "mix": xp.abs(wet) / xp.where(total == 0, 1.0, total),
        "feedback": net.feedback * levels["loop"],
        "loop_delay_samples": net.delay_samples,
    }
    return on_host(fields) if xp is np else fields


@remembering
def _without_level(f: Filter, sample_rate: int, is_loop: bool) -> tuple[Filter, Array]:
    """The filter at unit level, and its own level: the loop's peak, and another's midband gain."""
    xp, gains = namespace(f), filters.midband(f, sample_rate)
    size = filters.peak_gain(f) if is_loop else filters.level(f, sample_rate)
    is_heard, level = size > _SILENT_GAIN, xp.where(gains.real.mean() < 0, -size, size)
    pairs = zip(f.scaled(1 / xp.where(is_heard, level, 1.0)), Filter())
    unit = Filter(*(xp.where(is_heard, own, flat) for own, flat in pairs))
    return (on_host(unit) if xp is np else unit), xp.where(is_heard, level, 0.0)
