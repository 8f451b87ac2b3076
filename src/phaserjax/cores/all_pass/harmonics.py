"""Tells whether a linear phaser's error is what stages that bend would leave, with no fit.

To first order a bend adds to each stage a low-passed power of the voltage across its resistor: the
square for a JFET, and the cube for an OTA. Within a frame the sweep is nearly still, so those are
found from spectra, carried through the later stages, and compared with the error.
"""

import numpy as np

from phaserjax.cores.all_pass import cascade
from phaserjax.cores.all_pass.phaser import Phaser
from phaserjax.fitting.search import fixed
from phaserjax.model import filters
from phaserjax.model.network import FILTERS

_FRAME_SAMPLES = 1_024
_MOST_FRAMES = 128  # The loudest, which bend most.


def share_of_error(
    model: Phaser, dry: np.ndarray, error: np.ndarray, break_hz: np.ndarray
) -> float:
    """The share that such terms explain. `break_hz` is the sweep at evenly spaced points."""
    fs, inputs = model.sample_rate, fixed.frames_of(dry, _FRAME_SAMPLES)
    errors = fixed.frames_of(error, _FRAME_SAMPLES)
    is_scored = np.any(errors != 0, axis=1)
    chosen = np.argsort(-np.sum(np.abs(inputs) ** 2, axis=1) * is_scored)[:_MOST_FRAMES]
    places = np.linspace(0, len(dry), len(break_hz))
    hz = np.interp(chosen * _FRAME_SAMPLES // 2, places, break_hz)
    breaks = filters.warp_swept(hz[:, None] * model.stage_ratios, fs)
    warped = filters.warp(np.fft.rfftfreq(_FRAME_SAMPLES, 1 / fs), fs)
    stages = [cascade.response(g[:, None], warped) for g in breaks.T]
    later = np.prod(stages, axis=0)
    pre, wet, loop, post = (filters.response(getattr(model, n), warped, fs) for n in FILTERS)
    looped = 1 / (1 - model.feedback * loop * later)

    signal, terms = inputs[chosen] * pre * looped, []
    for stage, g in zip(stages, breaks.T):
        voltage = np.fft.irfft(signal * (1 - stage) / 2)
        signal, later = signal * stage, later * stage.conj()
        onward = (1 + stage) * later * looped * wet * post
        square = voltage * voltage
        terms += [onward * np.fft.rfft(square / g[:, None]), onward * np.fft.rfft(square * voltage)]
    basis, target = np.reshape(terms, (len(terms), -1)), errors[chosen].ravel()
    basis /= np.linalg.norm(basis, axis=1, keepdims=True) + 1e-300
    moments = basis.conj() @ target
    explained = np.vdot(moments, np.linalg.lstsq(basis.conj() @ basis.T, moments)[0]).real
    return float(explained / (np.vdot(target, target).real + 1e-30))
