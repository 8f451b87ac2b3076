"""Makes a model safe for the sample recursion.

The paper's recipe bounds nothing. A frame's transfer function is only a table of gains, so an
unstable biquad or a loop gain above 1 can do well there and still blow a recursion up.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import on_host
from phaserjax.errors import PhaserWarning
from phaserjax.model import filters, network, pedal
from phaserjax.model.filters import Filter
from phaserjax.model.graph import node
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal


def instability(model: Pedal) -> str | None:
    """Why the recursion could blow up, or None if it cannot."""
    for name in FILTERS:
        if not getattr(model, name).is_stable:
            return f"the {name} filter is unstable (its frequency and damping must be positive)"
    if abs(model.feedback) > limits.FEEDBACK + 1e-6:
        return f"the loop is unstable (feedback is {model.feedback:.3g}, beyond ±{limits.FEEDBACK})"
    return None


def playable(model: Any) -> Any:
    """Any model on the host. An unstable pedal in it gives way to the nearest stable one, with a
    warning."""
    model = on_host(model)
    reasons = {id(part): instability(part) for part in node.find(model, Pedal)}
    if not (reason := next(filter(None, reasons.values()), None)):
        return model
    message = f"In this model {reason}, so the samples engine plays the nearest stable one."
    warnings.warn(f"{message} The frames engine plays it as it is.", PhaserWarning, stacklevel=2)
    return node.rebuilt(model, lambda old, part: stabilised(part) if reasons.get(id(old)) else part)


def stabilised(model: Pedal) -> Pedal:
    """The stable model whose filters are nearest to these where a guitar has its energy."""
    net, fs = pedal.network_of(model), model.sample_rate
    warped = filters.warp(np.geomspace(50, min(8_000, 0.4 * fs), 64), fs)
    pre, wet, loop, post = (
        f if f.is_stable else _nearest(_reflected(f), filters.response(f, warped, fs), warped, fs)
        for f in net[:4]
    )
    loop = loop.scaled(net.feedback)
    if filters.peak_gain(loop) > limits.FEEDBACK:
        loop = _bounded(loop, warped, fs)
    stable = net._replace(pre=pre, wet=wet, loop=loop, post=post, feedback=1.0)
    fields = network.to_fields(stable, fs, model.kernel(fs).is_linear)
    fields["feedback"] = np.clip(
        fields["feedback"] * model.core_peak(), -limits.FEEDBACK, limits.FEEDBACK
    )
    return dataclasses.replace(model, **fields)


def _reflected(f: Filter) -> Filter:
    """`f` with its poles mirrored into the stable half-plane."""
    damping = abs(f.damping) if f.frequency_hz > 0 else np.hypot(f.damping, 1)
    return f._replace(frequency_hz=abs(f.frequency_hz), damping=max(damping, 1e-3))


def _nearest(
    poles: Filter, target: np.ndarray, warped: np.ndarray, fs: int, shrink: float = 0.0
) -> Filter:
    """The least-squares gains for the given poles; `shrink` pulls each towards 0."""
    basis = np.stack([filters.response(Filter(*poles[:2], *g), warped, fs) for g in np.eye(3)], 1)
    normal = (basis.conj().T @ basis).real / len(warped) + (shrink + 1e-12) * np.eye(3)
    return Filter(
        *poles[:2], *np.linalg.solve(normal, (basis.conj().T @ target).real / len(warped))
    )


def _bounded(loop: Filter, warped: np.ndarray, fs: int) -> Filter:
    """A loop filter under the limit. The excess is mostly near Nyquist, so plain scaling, which
    would take the audible feedback with it, is only one of the candidates."""
    target = filters.response(loop, warped, fs)
    candidates = [loop] + [
        _nearest(loop._replace(damping=max(loop.damping, damping)), target, warped, fs, shrink)
        for damping in (0.0, 0.7, 2.0)
        for shrink in np.geomspace(1e-6, 0.1, 11)
    ]
    held = [f.scaled(min(1, limits.FEEDBACK / filters.peak_gain(f))) for f in candidates]
    return min(held, key=lambda f: np.linalg.norm(filters.response(f, warped, fs) - target))
