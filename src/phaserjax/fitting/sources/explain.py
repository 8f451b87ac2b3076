"""Finds the sources that explain a measured track: an LFO, two of them, or an envelope."""

import itertools
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.fitting.search import tracks
from phaserjax.fitting.sources import track_fit
from phaserjax.fitting.sources.envelope import POINTS, EnvelopeSource
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource, Track, Window, position_of
from phaserjax.model import waves

_RATES_TRIED = 3
_FOLDS = np.arange(1, 4.05, 0.1)
_FEWEST_CYCLES = 0.3  # In the window. Less is a trend and not a rate.
_POINTS_A_FAST_CYCLE = 8
_PHASE_BINS = 24
_FIRST_SHARPNESS, _FIRST_LAG = 8.0, 0.02
_ATTACKS_SECONDS = (0.0005, 0.005, 0.02, 0.07)
_RELEASES_SECONDS = (0.02, 0.06, 0.15, 0.4)
_FIRST_SMOOTHING_SECONDS = 0.003
_CURVE_SMOOTHING = 0.01
_SQUARE_STEPS = 25  # Its edges sharpen a little at each.
_BULK = (0.15, 0.85)  # Quantiles of a track. A smooth LFO stays within a width of them.

# The factor by which each explanation must cut the misfit of a plain LFO.
_SQUARE_PENALTY, _ENVELOPE_PENALTY, _SECOND_LFO_PENALTY = 1.15, 1.2, 1.6
_WELL_EXPLAINED = 0.1  # A misfit of a third of the tolerance, which leaves nothing to look for.


class Explanation(NamedTuple):
    """`misfit` is the weighted mean of log(1 + (miss / tolerance)²), times any penalty."""

    misfit: float
    sources: tuple[FitSource, ...]


def explain(track: Track, window: Window) -> list[Explanation]:
    """The likeliest first. Richer ones are looked for only if one LFO leaves much."""
    plain = by_lfo(track, window)
    if plain.misfit < _WELL_EXPLAINED:
        return [plain]

    # No LFO makes outliers, though a slow second one would bend to them. An envelope's are real.
    outliers = _find_outliers(track)
    bulk = track._replace(weight=track.weight * ~outliers)
    if outliers.any():
        plain = min(plain, _judge(by_lfo(bulk, window).sources, track, window), key=_by_misfit)
    rest = bulk._replace(position=bulk.position - position_of(plain.sources, bulk.n, window))
    both = polish(plain.sources + by_lfo(rest, window).sources, bulk, window).sources
    found = [plain, _penalised(_judge(both, track, window), _SECOND_LFO_PENALTY)]
    found.append(_penalised(by_envelope(track, window), _ENVELOPE_PENALTY))
    return sorted(found, key=lambda explanation: explanation.misfit)


def by_lfo(track: Track, window: Window) -> Explanation:
    """The best LFO, of any of the strongest rates in the track."""
    starts = [_lfo_at(track, window, rate_hz, 0.0) for rate_hz in strongest_rates(track, window)]
    smooth = min((polish((lfo,), track, window, steps=4) for lfo in starts), key=_by_misfit)
    smooth = polish(smooth.sources, track, window)
    best = smooth.sources[0]
    assert isinstance(best, LfoSource)
    # A misplaced edge is a run of far-off points, which at first must not pass for outliers.
    lenient = track._replace(tolerance=max(track.tolerance, 2 * abs(best.shape[1])))
    square = polish((_lfo_at(track, window, best.rate_hz, _FIRST_SHARPNESS),), lenient, window)
    if square.misfit < _SQUARE_PENALTY * _misfit(lenient, best.position(track.n, window)):
        square = polish(square.sources, lenient, window, _SQUARE_STEPS)
    square = polish(square.sources, track, window, steps=4)
    return square if _penalised(square, _SQUARE_PENALTY).misfit < smooth.misfit else smooth


def by_faster_lfo(track: Track, window: Window, folded: LfoSource) -> LfoSource | None:
    """The best LFO with one peak, at up to as many times the rate of one that has several."""
    rates_hz = [*strongest_rates(track, window), *(folded.rate_hz * _FOLDS)]
    starts = [_lfo_at(track, window, rate_hz, 0.0) for rate_hz in rates_hz]
    starts.sort(key=lambda lfo: _misfit(track, lfo.position(track.n, window)))
    polished = sorted(
        (polish((lfo,), track, window) for lfo in starts[:_RATES_TRIED]), key=_by_misfit
    )
    lfos = (own.sources[0] for own in polished)
    return next((lfo for lfo in lfos if isinstance(lfo, LfoSource) and not lfo.is_folded), None)


def by_envelope(track: Track, window: Window) -> Explanation:
    """The best envelope, from a grid of attacks and releases."""
    weight, starts = track.weight / track.weight.sum(), []
    curvature = np.diff(np.eye(POINTS), 2, axis=0)
    for attack, release in itertools.product(_ATTACKS_SECONDS, _RELEASES_SECONDS):
        flat = EnvelopeSource.flat((attack, release, _FIRST_SMOOTHING_SECONDS), window)
        hats = flat.hats(track.n, window)
        normal = hats * weight @ hats.T + _CURVE_SMOOTHING * curvature.T @ curvature
        curve = np.linalg.lstsq(normal, hats @ (weight * track.position))[0]
        source = flat.updated({"timing": flat.timing, "curve": curve}, window)
        starts.append(Explanation(_misfit(track, curve @ hats), (source,)))
    return polish(min(starts, key=_by_misfit).sources, track, window)


def strongest_rates(track: Track, window: Window, count: int = _RATES_TRIED) -> np.ndarray:
    spacing = (track.n[1] - track.n[0]) / window.sample_rate
    rates = search_rates(len(track.n) * spacing, spacing)
    return tracks.strongest_rates(track.position, track.weight + 1e-12, spacing, rates, count)


def search_rates(seconds: float, spacing: float = np.inf) -> tuple[float, float]:
    """The rates to look among, a little beyond the limits so that a peak at one is still a peak.
    Only a track whose points are a short `spacing` apart, in seconds, can show an audio rate."""
    slowest, fastest = limits.SEARCH_RATE_HZ
    if spacing * limits.FAST_RATE_HZ < 1 / _POINTS_A_FAST_CYCLE:
        fastest = limits.FAST_RATE_HZ / 1.1
    return max(0.8 * slowest, _FEWEST_CYCLES / seconds), 1.1 * fastest


def in_order(sources: tuple[FitSource, ...], window: Window) -> tuple[FitSource, ...]:
    """Orders sources as a model holds them: the wider LFO first, and an envelope last."""
    n = np.linspace(window.start, window.stop, 2_000)

    def rank(source: FitSource) -> tuple[bool, float]:
        return isinstance(source, EnvelopeSource), -float(np.std(source.position(n, window)))

    return tuple(sorted(sources, key=rank))


def polish(
    sources: tuple[FitSource, ...], track: Track, window: Window, steps: int = 8
) -> Explanation:
    """Moves the sources towards the track, by up to `steps` steps."""
    return _judge(track_fit.fit(sources, track, window, steps), track, window)


def _judge(sources: tuple[FitSource, ...], track: Track, window: Window) -> Explanation:
    return Explanation(_misfit(track, position_of(sources, track.n, window)), sources)


def _find_outliers(track: Track) -> np.ndarray:
    """The points that lie farther from the bulk of the track than the bulk is wide. A delay's
    track may jump by a period of the note played, and a few such points outweigh a narrow sweep."""
    low, high = np.quantile(
        track.position, _BULK, weights=track.weight + 1e-30, method="inverted_cdf"
    )
    reach = high - low + track.tolerance
    return (track.position < low - reach) | (track.position > high + reach)


def _lfo_at(track: Track, window: Window, rate_hz: float, sharpness: float) -> LfoSource:
    """The wave nearest to the track, folded at a rate."""
    cycles = rate_hz * track.n / window.sample_rate
    support = tracks.fold(track.weight, cycles, _PHASE_BINS) + 1e-12
    mean = tracks.fold(track.weight * track.position, cycles, _PHASE_BINS) / support
    centre = np.average(mean, weights=support)
    size = np.sqrt(np.average((mean - centre) ** 2, weights=support)) + 1e-12
    wave, phase = waves.nearest((mean - centre) / size, support, sharpness)
    lfo = LfoSource(
        float(rate_hz),
        phase,
        wave.skew,
        size * wave.shape,
        sharpness,
        lag=0.0 if sharpness else _FIRST_LAG,
    )
    return lfo.shifted(centre, 0, window.sample_rate)


def _misfit(track: Track, position: np.ndarray) -> float:
    misses = np.log1p(((position - track.position) / track.tolerance) ** 2)
    return float(np.average(misses, weights=track.weight + 1e-30))


def _penalised(explanation: Explanation, penalty: float) -> Explanation:
    return explanation._replace(misfit=penalty * explanation.misfit)


def _by_misfit(explanation: Explanation) -> float:
    return explanation.misfit
