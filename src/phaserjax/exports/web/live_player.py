"""The player in which a model runs live in the browser, on its own or within a report."""

import io
import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import soundfile
import soxr

from phaserjax import limits, signals
from phaserjax.errors import PhaserError
from phaserjax.exports.plugin import sources
from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.web import markup
from phaserjax.files import model_format
from phaserjax.model import console
from phaserjax.model.controls import knobs
from phaserjax.model.graph.block import Block, checked_rate

PEAK = 0.7  # Of an embedded sound. It leaves room for the peaks that resampling brings out.
_BROWSER_RATES_HZ = (44_100, 48_000)
_GUITAR_SECONDS = 8


def alone(model: Block, labels: Labels, start: Mapping[str, float]) -> str:
    """A whole page, whose only audio is a synthetic guitar."""
    rate = page_rate(model)
    guitar = signals.guitar(_GUITAR_SECONDS, rate)
    return markup.fill(
        __package__,
        "alone.html.jinja",
        labels=labels,
        kind=", then ".join(model.parts()) if model.lead else "graph",
        guitar=sound_uri(guitar, rate, rate),
        live=values(model, start),
    )


def values(model: Block, start: Mapping[str, float]) -> dict[str, Any]:
    """What live.html.jinja takes as `live`. It can play any <audio> that has a `data-live` name,
    whose `data-gain` is what it was multiplied by and whose `data-knobs` are where it sets them."""
    script, controls = sources.to_javascript(model, page_rate(model), start)
    numbered = itertools.groupby(enumerate(controls), lambda pair: pair[1].part)
    syncs = {rate: sync for sync, rate in console.synced_rates(model, controls).items()}
    neutral = {own.name: own.default for own in console.controls_of(model)} if start else {}
    described = [
        own._asdict()
        | {"neutral": neutral.get(own.name, own.default), "sync": syncs.get(own.name)}
        | {"idle_when": console.idle_when(own, controls)}
        for own in controls
    ]
    return {
        "script": script,
        "controls": described,
        "groups": [(part, list(own)) for part, own in numbered],
        "is_board": len(model.parts()) > 1,
        "has_sync": any(own.knob == "sync" for own in controls),
        "tempo": {
            "first": start.get(console.BPM, console.USUAL_BPM),
            "range": limits.TEMPO_BPM,
            "note_rates_hz": [knobs.tempo_rate_hz(60, note) for note in console.NOTES],
            "fastest_hz": limits.KNOBS["rate_hz"][1],
        },
        "document": _document(model),
    }


def _document(model: Block) -> str:
    """Returns the text of a model.json, or "" if a block of the user's cannot be saved."""
    try:
        return json.dumps(model_format.to_document(model), separators=(",", ":"))
    except PhaserError:
        return ""


def page_rate(model: Block) -> int:
    """The model's own if it is a usual one for a browser."""
    rate = checked_rate(model, None)
    return rate if rate in _BROWSER_RATES_HZ else _BROWSER_RATES_HZ[-1]


def sound_uri(sound: np.ndarray, sample_rate: int, to_rate: int) -> str:
    buffer = io.BytesIO()
    resampled = sound if sample_rate == to_rate else soxr.resample(sound, sample_rate, to_rate)
    soundfile.write(buffer, resampled, to_rate, "PCM_16", format="FLAC")
    return markup.data_uri("audio/flac", buffer.getvalue())
