"""The fixed part of a pedal, around its core, and the transfer function."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax.arrays import Array, namespace, on_host
from phaserjax.model import filters
from phaserjax.model.filters import Filter

FILTERS = ("pre", "wet", "loop", "post")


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


def to_fields(net: Network, sample_rate: int) -> dict[str, Any]:
    """A `Pedal`'s fields, with the filters' levels moved into gain, mix and feedback."""
    net = on_host(net)
    unit, levels = {}, {}
    for name, f in zip(FILTERS, net[:4]):
        gains = filters.midband(f, sample_rate)
        size = filters.peak_gain(f) if name == "loop" else np.sqrt(np.mean(np.abs(gains) ** 2))
        levels[name] = np.copysign(size, gains.real.mean()) if size > 1e-9 else 0.0
        unit[name] = f.scaled(1 / levels[name]) if levels[name] else Filter()
    dry, wet = net.dry, net.level * levels["wet"]
    total = np.copysign(abs(dry) + abs(wet), dry or wet)
    if wet * total < 0:
        unit["wet"] = unit["wet"].scaled(-1.0)
    scalars = {
        "gain": total * levels["pre"] * levels["post"],
        "mix": abs(wet / total) if total else 0.5,
        "feedback": net.feedback * levels["loop"],
        "loop_delay_samples": net.delay_samples,
    }
    return on_host(unit | scalars)
