"""What the report of a fit with no dry side shows."""

from typing import Any

import numpy as np

from phaserjax.fitting.seeking import partials
from phaserjax.plots.charts import Chart, ColourMap, Dots, Line, Mark, Panel
from phaserjax.plots.fit_charts import control_label
from phaserjax.plots.scales import Axis

_BAND_HZ, _ROWS, _MOST_FRAMES = (80.0, 5_000.0), 220, 450
_RANGE_DB, _TILT_DB_AN_OCTAVE = 55.0, 5.0  # The tilt keeps the high partials in sight.
_MOST_NOTCHES, _NOTCH_SHARE = 8, 0.7
_HEIGHT, _LOW = 230, 90


def notches(model: Any, audio: np.ndarray, sample_rate: int, start_seconds: float) -> Chart:
    """The model's notches over the audio's spectrogram, and under that any control. The model's
    time zero is the audio's first sample, which is shown at `start_seconds`."""
    frames = partials.of(audio, sample_rate)
    every = -(-len(frames.seconds) // _MOST_FRAMES)
    seconds, spectra = frames.seconds[::every], np.abs(frames.spectra[::every])
    bins_hz = np.arange(spectra.shape[1]) / partials.WINDOW_SECONDS
    hz = np.geomspace(_BAND_HZ[0], min(_BAND_HZ[1], bins_hz[-1]), _ROWS)
    level_db = 20 * np.log10([np.interp(hz, bins_hz, row) + 1e-9 for row in spectra])
    level_db += _TILT_DB_AN_OCTAVE * np.log2(hz)
    scale = Axis("level (dB), tilted", -_RANGE_DB, 0.0)
    picture = ColourMap(start_seconds + seconds, hz, (level_db - level_db.max()).T, scale)

    rate_hz, phase = model.lfos()[0]
    cycles, fine_hz = phase + rate_hz * seconds, np.geomspace(hz[0], hz[-1], 1_500)
    has_control = bool(model.lead) and model.lead.HAS_ONE_CONTROL
    size = np.abs(model.response(fine_hz, cycles, sample_rate))
    is_notch = (size[:, 1:-1] < np.minimum(size[:, :-2], size[:, 2:])) & (
        size[:, 1:-1] < _NOTCH_SHARE * size.mean(1, keepdims=True)
    )
    frame, band = np.nonzero(is_notch & (np.cumsum(is_notch, 1) <= _MOST_NOTCHES))
    dots = Dots(start_seconds + seconds[frame], fine_hz[1 + band], "white", "its notches", 1.6)
    time = Axis.around("time (s)", start_seconds + seconds, margin=0)
    marks: list[Mark] = [dots] if len(frame) else []
    panels = [
        Panel(time, Axis("frequency (Hz)", hz[0], hz[-1], is_log=True), marks, _HEIGHT, "", picture)
    ]
    if has_control:
        control = model.lead.control(cycles)
        line = Line(start_seconds + seconds, control, "red", "learned sweep")
        panels.append(Panel(time, Axis.around(control_label(model.lead), control), [line], _LOW))
    return Chart(panels, is_shared=True)
