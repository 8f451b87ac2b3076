"""Finds a phaser behind a fixed response, such as a rig's bass cut, which misleads the scan.

The scan still finds the rate. So the frames are folded by the LFO's phase, and each circuit and
sweep is matched against them with every bin free to have a gain and a phase of its own.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.cores.all_pass import families
from phaserjax.cores.all_pass.cascade_fit import CascadeFit
from phaserjax.cores.all_pass.families import Family, Scan
from phaserjax.fitting.refine.candidate import fresh_start
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import tracks
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.model import filters, waves
from phaserjax.model.filters import Filter
from phaserjax.model.parameters import filter_row

_PHASES = 12
_MOST_BINS = 24  # The strongest. A single note has no more.
_STEP = 3  # The sweep's ends are tried at every so many of the templates' break frequencies.
_DRY, _FEEDBACK = (-1.0, 1.0), (-0.5, 0.0, 0.5)
# The first guesses at the fixed response. The farthest corners are as good as none.
_BASS_CUTS = [Filter(hz, 1.0, 0.0, band, 1.0) for hz in np.geomspace(10, 500, 9) for band in (0, 1)]
_TREBLE_CUTS = [Filter(hz, 1.0, 1.0, 1.0, 0.0) for hz in (1_000.0, 2_000.0, 3_500.0)]
_RENDERS = 60  # About the work of the match.


class _Match(NamedTuple):
    """A circuit and a sweep. Each bin's best gain is `inner` over `norm`."""

    explained: float
    family: Family
    log_hz: np.ndarray
    inner: np.ndarray
    norm: np.ndarray


def propose(scan: Scan, refiner: Refiner, bound: float) -> Iterator[Move]:
    """A start from the best match, at the scan's best rate."""
    evidence, rate_hz, fs = scan.evidence, scan.hypotheses[0].rate_hz, refiner.take.sample_rate
    refiner = refiner.replace(span=scan.span)
    refiner.ledger.spent += _RENDERS
    bins = np.argsort(-np.sum(np.abs(evidence.wet) ** 2, axis=0))[:_MOST_BINS]
    best = max(_matches(scan, bins, refiner.cfg.stages), key=lambda match: match.explained)

    warped, colours = filters.warp(evidence.hz[bins], fs), []
    for pre, post in itertools.product(_BASS_CUTS, [*_TREBLE_CUTS, None]):
        response = np.prod([filters.response(f, warped, fs) for f in (pre, post) if f], axis=0)
        along, size = np.sum(response.conj() * best.inner).real, np.abs(response) ** 2 @ best.norm
        colours.append((along**2 / (size + 1e-30), along / (size + 1e-30), pre, post))
    _, gain, pre, post = max(colours, key=lambda colour: colour[0])

    network = best.family.network()
    level = (best.family.dry / network.dry) * gain * evidence.gain
    network = network._replace(pre=filter_row(pre), post=filter_row(post) if post else network.post)
    wave, phase = waves.nearest(best.log_hz, np.ones(_PHASES))
    lfo = LfoSource(rate_hz, phase - rate_hz * scan.span[0] / fs, wave.skew, wave.shape)
    core = CascadeFit(np.zeros(best.family.stages))
    label = f"{best.family.stages} stages, {rate_hz:.3g} Hz, behind a fixed response"
    yield fresh_start(
        label, Estimate(core, network, (lfo,), level, refiner.take.clock), bound, refiner
    )


def _matches(scan: Scan, bins: np.ndarray, stages: int | None) -> Iterator[_Match]:
    """The best sweep for each circuit."""
    evidence, sweeps = scan.evidence, _sweeps()
    dry, wet = (side[:, bins] for side in (evidence.dry, evidence.wet))
    weight = evidence.weight / (np.sum(np.abs(dry) ** 2, axis=1) + 1e-30)
    power, cross = (
        tracks.fold(weight[:, None] * x, scan.hypotheses[0].rate_hz * evidence.seconds, _PHASES)
        for x in (np.abs(dry) ** 2, dry.conj() * wet)
    )
    counts = [stages] if stages else range(limits.STAGES[0], limits.STAGES[1] + 1)
    for circuit in itertools.product(counts, _DRY, _FEEDBACK):
        templates = families.templates_of(evidence, Family(*circuit))[:, bins]
        # Each table is (phases, break frequencies, bins), and is added up along every sweep.
        inner, norm = (
            table[np.arange(_PHASES), sweeps].sum(1)
            for table in (templates.conj() * cross[:, None], abs(templates) ** 2 * power[:, None])
        )
        explained = np.sum(np.abs(inner) ** 2 / (norm + 1e-30), axis=1)
        i = explained.argmax()
        log_hz = np.log(families.BREAKS_HZ[sweeps[i]])
        yield _Match(float(explained[i]), Family(*circuit), log_hz, inner[i], norm[i])


def _sweeps() -> np.ndarray:
    """Triangles of every phase between every two ends, as break frequencies' numbers."""
    ends = np.array(list(itertools.combinations(range(0, len(families.BREAKS_HZ), _STEP), 2)))
    cycles = (np.arange(_PHASES) + np.arange(_PHASES)[:, None]) / _PHASES
    heights = 1 - 2 * np.abs(cycles % 1 - 0.5)
    sweeps = ends[:, :1, None] + np.diff(ends)[..., None] * heights
    return np.rint(sweeps).astype(int).reshape(-1, _PHASES)
