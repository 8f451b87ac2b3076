"""Names the cause of a poor fit, but only on evidence that tells it from the other causes."""

from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.fitting.faults import treble
from phaserjax.fitting.outcome.marks import Residual
from phaserjax.model import filters
from phaserjax.model.pedal import Pedal

_MOST_SECONDS = 20  # Of a take, to look at.
# A cause is named if it explains this share of the error, and so many times more than any other.
# It is ruled out if it explains less than the last share.
_NAMED_SHARE, _CLEAR_FACTOR, _RULED_OUT_SHARE = 0.3, 1.5, 0.1
# Reverb raises the residual's correlation with the dry side at all late lags, and further voices
# at those of a chorus. Each is measured against the same lags before the playing.
_TAIL_SECONDS, _TAIL_FACTOR, _NO_TAIL_FACTOR = (0.05, 0.25), 2.0, 1.25
_VOICES_SECONDS, _VOICES_FACTOR = (0.005, 0.045), 2.5
# A codec fills the valleys between the partials, and at any usable bit rate leaves less than this.
_CODEC_LIKENESS, _MOST_CODEC_ESR = 0.5, 0.1
_LOST_ESR = 0.3  # The marks are measured against the model, so a worse one rules nothing out.
_FEEDBACK_AT_BOUND = 0.9 * limits.FEEDBACK
_SHARP_RESONANCE = 8.0  # About what a feedback of 0.95 gives.

_SENTENCES = {
    "distortion": "That is distortion: it follows the signal's peaks. Take any fuzz or overdrive "
    "out of the chain, or lower the level.",
    "cabinet": "That is a fixed response, such as a cabinet's or a microphone's. Record the pedal "
    "straight from its output.",
    "compressor": "That is a gain that falls as the playing gets louder, as a compressor's does. "
    "Take any compressor or limiter out of the chain.",
    "flutter": "That is wow or flutter: the timing of the whole signal wavers, as on tape. A "
    "recording with a steady clock would not have it.",
    "reverb": "That rings on after the playing, as reverb or a room does. Record the pedal alone, "
    "straight from its output.",
    "voices": "That is further delayed copies of the playing, as in an ensemble of several voices. "
    f"The fit could not follow them: it models up to {limits.VOICES}, on steady LFOs and with no "
    "feedback.",
    "codec": "That is noise which follows the playing and no part of its waveform, as lossy coding "
    "adds, so the model may be right. If the files were ever compressed, use lossless ones.",
    "feedback": "The pedal rings so sharply that its feedback is likely beyond the model's bound "
    f"of ±{limits.FEEDBACK}. Turn its feedback or resonance down a little.",
}
_NOUNS = {"cabinet": "a fixed response", "compressor": "compression"}


class Cause(NamedTuple):
    """`name` is "unknown" or a word for the cause. `sentence` has the evidence and the remedy."""

    name: str
    sentence: str


def find_cause(model: Pedal, dry: np.ndarray, wet: np.ndarray, estimate: np.ndarray) -> Cause:
    """Names the cause of a poor fit from the aligned sides and the model's output, each of
    (samples,)."""
    left = Residual(model, *(x[: _MOST_SECONDS * model.sample_rate] for x in (dry, wet, estimate)))
    if _rings_beyond_bound(left):
        return _cause("feedback")
    shares = {
        "distortion": max(left.distortion_shares),
        # A wrong sweep is partly a fixed filter too, but a swept one then explains much more.
        "cabinet": left.fixed_filter_share
        - max(left.swept_filter_share - left.fixed_filter_share, 0),
        "compressor": left.compression_share,
        "flutter": left.flutter_share,
    }
    # Any low-pass removes much of a ruined treble's error, so that tells of no cabinet.
    if left.has_ruined_treble:
        return _unknown(left, shares)
    first, second = sorted(shares, key=lambda name: -shares[name])[:2]
    if shares[first] > max(_NAMED_SHARE, _CLEAR_FACTOR * shares[second]):
        return _cause(first)
    # The other marks are not shares, and mean something only where those explain little.
    if shares[first] < _NAMED_SHARE and (cause := _unexplainable(left)):
        return cause
    return _unknown(left, shares)


def _cause(name: str) -> Cause:
    return Cause(name, _SENTENCES[name])


def _rings_beyond_bound(left: Residual) -> bool:
    """A model that is lost often ends at the bound. So the loop must be strong where the playing
    is, and both the model and the recording must show its sharp peaks."""
    model = left.model
    loop = np.abs(filters.midband(model.loop, model.sample_rate)).max() / filters.peak_gain(
        model.loop
    )
    is_at_bound = model.recipe == "auto" and abs(model.feedback) * loop > _FEEDBACK_AT_BOUND
    return (
        bool(is_at_bound) and min(map(left.resonance, (left.wet, left.estimate))) > _SHARP_RESONANCE
    )


def _unexplainable(left: Residual) -> Cause | None:
    """The causes that no short, fixed function of the model's output explains."""
    echoes = left.echoes
    if (seconds := echoes.single()) is not None and not echoes.is_smeared():
        return Cause(
            "echo",
            f"That is an echo at a delay of {1e3 * seconds:.1f} ms, which is no part of a "
            "modulation pedal. Take any delay out of the chain.",
        )
    if echoes.tail(*_TAIL_SECONDS, without_peak=True) > _TAIL_FACTOR:
        return _cause("reverb")
    if left.is_noise:
        ratio = np.sum(left.estimate**2, dtype=float) / np.sum(left.error**2, dtype=float)
        return Cause(
            "noise",
            f"That is steady noise, {10 * np.log10(ratio):.0f} dB under the playing, so the model "
            "may be right. Record with more level, or a quieter input.",
        )
    if echoes.tail(*_VOICES_SECONDS) > _VOICES_FACTOR:
        return _cause("voices") if left.flutter_share < _RULED_OUT_SHARE else None
    is_incoherent = (
        left.likeness < _CODEC_LIKENESS and max(left.distortion_shares) < _RULED_OUT_SHARE / 3
    )
    is_small = left.esr < _MOST_CODEC_ESR
    if is_incoherent and is_small and left.swept_filter_share < _RULED_OUT_SHARE / 3:
        return _cause("codec")
    return None


def _unknown(left: Residual, shares: dict[str, float]) -> Cause:
    ruled_out = [
        _NOUNS.get(name, name) for name, share in shares.items() if share < _RULED_OUT_SHARE
    ]
    if left.echoes.tail(*_TAIL_SECONDS) < _NO_TAIL_FACTOR:
        ruled_out.append("reverb")
    ruled_out += [] if left.is_noise else ["steady noise alone"]
    if left.esr > _LOST_ESR:
        ruled_out = []
    sentences = ["The cause is unknown."]
    if left.has_ruined_treble:
        sentences.append(
            f"The error is mostly above {treble.EDGE_HZ // 1_000} kHz, so the model may be right "
            "for a guitar."
        )
    if ruled_out:
        sentences.append(f"These were ruled out: {', '.join(ruled_out)}.")
    if left.model.recipe == "paper":
        sentences.append("The paper recipe needs a phaser, and chirps or init=search. Try auto.")
    return Cause("unknown", " ".join(sentences))
