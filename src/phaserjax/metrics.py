"""The field's measures of how far an estimate is from its target.

Each takes what `render` does, and gives a float; or a JAX scalar under `jit`, `vmap` and `grad`, so
that it can be a loss. PCM of up to 32 bits is scaled to ±1. Time is the longest axis, or the last
if two tie, and any others are channels or a batch.
"""

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_numpy, from_pcm, is_traced, namespace, with_usual_promotion
from phaserjax.errors import PhaserError, check_integer, check_number

__all__ = [
    "a_weighted_esr",
    "esr",
    "esr_per_row",
    "mae",
    "multi_resolution_stft",
    "pre_emphasised_esr",
    "si_sdr",
]

# The DFT length, the hop and the window of each resolution, as in Yamamoto et al., ICASSP 2020.
_RESOLUTIONS = ((1_024, 120, 600), (2_048, 240, 1_200), (512, 50, 240))
_LEAST_POWER = 1e-8  # Of a bin, which keeps its log finite.
_A_POLES_HZ = (20.598997, 107.65265, 737.86223, 12_194.217)  # IEC 61672-1.
_MOST_REPORTED_SECONDS = 30
_LEAST_SDR_DB = -80.0  # As in auraloss.


@with_usual_promotion
def esr(target: Array, estimate: Array) -> Array:
    """The error-to-signal ratio, Σ(target − estimate)² / Σ target², as a fraction.

    A float, or a JAX scalar under `jit`, `grad` and `vmap`. The sums are over all channels and
    examples, so a loud one counts for more; `esr_per_row` keeps them apart.

    Args:
        target, estimate: As `render` takes audio. PCM of up to 32 bits is scaled to ±1, and plain
            integers stay as they are. Mono may be (samples,), (samples, 1) or (1, samples).

    Returns:
        The ratio: 0 for a perfect estimate, and 1 for silence.

    Examples:
        >>> esr([1.0, -1.0], [0.5, -0.5])
        0.25
    """
    target, estimate = _pair(target, estimate)
    if not is_traced(target, estimate) and not target.any():
        raise PhaserError("The target is silent, so the ESR is undefined. Score audible audio.")
    xp = namespace(target, estimate)
    return _scalar(xp.sum((target - estimate) ** 2) / xp.sum(target**2))


@with_usual_promotion
def esr_per_row(target: Array, estimate: Array) -> Array:
    """The ESR of each channel or example by itself. Their mean is auraloss's ESR.

    Args:
        target, estimate: As for `esr`.

    Returns:
        An array of their shape without the axis of time.

    Examples:
        >>> esr_per_row([[1.0, 1.0, 1.0], [2.0, 2.0, 2.0]], np.ones((2, 3))).tolist()
        [0.0, 0.25]
    """
    target, estimate = _pair(target, estimate)
    time = _time_axis(target)
    energy = (target**2).sum(time)
    if not is_traced(energy) and not energy.all():
        raise PhaserError("A row of the target is silent, so its ESR is undefined. Leave it out.")
    return ((target - estimate) ** 2).sum(time) / energy


@with_usual_promotion
def pre_emphasised_esr(target: Array, estimate: Array, coefficient: float = 0.85) -> Array:
    """The ESR after the high-pass 1 − coefficient·z⁻¹, as in Wright et al., DAFx19.

    Args:
        target, estimate: As for `esr`.
        coefficient: From 0, which gives the plain ESR, to 1.

    Returns:
        A fraction.

    Examples:
        >>> round(pre_emphasised_esr([1.0, 1.0], [1.0, 0.0], 0.5), 3)
        0.8
    """
    coefficient = check_number("coefficient", coefficient, 0.0, 1.0)

    def emphasised(x: Array) -> Array:
        return x - coefficient * namespace(x).pad(x[:, :-1], ((0, 0), (1, 0)))

    return esr(*map(emphasised, _rows(target, estimate)))


@with_usual_promotion
def a_weighted_esr(target: Array, estimate: Array, sample_rate: int) -> Array:
    """The ESR with each frequency weighted as the ear hears quiet sound, by IEC 61672-1's A curve.

    Args:
        target, estimate: As for `esr`.
        sample_rate: Of both, in Hz.

    Returns:
        A fraction.

    Examples:
        >>> round(a_weighted_esr([1.0, -1.0], [0.5, -0.5], 44_100), 6)
        0.25
    """
    target, estimate = _rows(target, estimate)
    xp, size = namespace(target, estimate), 2 << (target.shape[1] - 1).bit_length()
    squares = np.fft.rfftfreq(size, 1 / check_integer("sample_rate", sample_rate, 1, 10**7)) ** 2
    first, second, third, fourth = (squares + hz**2 for hz in _A_POLES_HZ)
    gains = squares**2 / (first * np.sqrt(second * third) * fourth)
    gains = gains / gains.max()
    return esr(*(xp.fft.irfft(xp.fft.rfft(x, size) * gains) for x in (target, estimate)))


@with_usual_promotion
def mae(target: Array, estimate: Array) -> Array:
    """The mean absolute error, where 1 is full scale.

    Args:
        target, estimate: As for `esr`.

    Returns:
        An amplitude.

    Examples:
        >>> mae([1.0, -1.0], [0.5, -1.0])
        0.25
    """
    target, estimate = _pair(target, estimate)
    return _scalar(abs(target - estimate).mean())


@with_usual_promotion
def si_sdr(target: Array, estimate: Array) -> Array:
    """The scale-invariant signal-to-distortion ratio in dB, as in Le Roux et al., ICASSP 2019.

    Higher is better, so negate it for a loss. Each channel's mean is taken out first, and the
    channels' figures are averaged. The least is −80, which silence gets.

    Args:
        target, estimate: As for `esr`.

    Returns:
        Decibels.

    Examples:
        >>> round(si_sdr([1.0, -1.0, 0.0, 0.0], [2.0, -2.0, 0.2, -0.2]), 3)
        20.0
    """
    target, estimate = (x - x.mean(1, keepdims=True) for x in _rows(target, estimate))
    xp, tiny = namespace(target, estimate), 1e-30
    scale = xp.sum(target * estimate, 1) / (xp.sum(target**2, 1) + tiny)
    signal = scale[:, None] * target
    wanted = xp.log10(xp.sum(signal**2, 1) + tiny)
    unwanted = xp.log10(xp.sum((estimate - signal) ** 2, 1) + tiny / 10 ** (_LEAST_SDR_DB / 10))
    return _scalar(xp.mean(xp.maximum(10 * (wanted - unwanted), _LEAST_SDR_DB)))


@with_usual_promotion
def multi_resolution_stft(target: Array, estimate: Array) -> Array:
    """Spectral convergence plus the mean absolute error of the log magnitudes, averaged over three
    window lengths, as in Yamamoto et al., ICASSP 2020. It needs over 1024 samples.

    Args:
        target, estimate: As for `esr`.

    Returns:
        A number with no unit; 0 for a perfect estimate.

    Examples:
        >>> round(multi_resolution_stft(np.ones(2_000), np.ones(2_000)), 9)
        0.0
    """
    target, estimate = _rows(target, estimate)
    xp, length = namespace(target, estimate), target.shape[1]
    if length <= (least := max(size for size, _, _ in _RESOLUTIONS) // 2):
        raise PhaserError(f"The audio has {length} samples. Give this measure over {least}.")

    def magnitudes(x: Array, size: int, hop: int, width: int) -> Array:
        padded = xp.pad(x, ((0, 0), (size // 2, size // 2)), "reflect")
        places = np.arange(0, length + 1, hop)[:, None] + (size - width) // 2 + np.arange(width)
        spectra = xp.fft.rfft(padded[:, places] * np.hanning(width + 1)[:-1].astype(x.dtype), size)
        return xp.sqrt(xp.maximum(spectra.real**2 + spectra.imag**2, _LEAST_POWER))

    total = 0.0
    for resolution in _RESOLUTIONS:
        theirs, ours = (magnitudes(x, *resolution) for x in (target, estimate))
        convergence = xp.sqrt(xp.sum((theirs - ours) ** 2) / xp.sum(theirs**2) + 1e-37)
        total += convergence + abs(xp.log(theirs / ours)).mean()
    return _scalar(total / len(_RESOLUTIONS))


def report(target: np.ndarray, estimate: np.ndarray, sample_rate: int) -> dict[str, float]:
    """All but the ESR, by name, for (channels, samples). Of long audio, they are of 30 s from
    where the target begins."""
    start = int(np.argmax(target.any(0)))
    pair = [x[:, start : start + _MOST_REPORTED_SECONDS * sample_rate] for x in (target, estimate)]
    return {
        "pre_emphasised_esr": pre_emphasised_esr(pair[0], pair[1]),
        "a_weighted_esr": a_weighted_esr(pair[0], pair[1], sample_rate),
        "multi_resolution_stft": multi_resolution_stft(*pair),
        "mae": mae(*pair),
        "si_sdr_db": si_sdr(*pair),
    }


def _pair(target: Array, estimate: Array) -> tuple[Array, Array]:
    """Returns the two signals as floats of one shape."""
    target, estimate = _as_floats(target, "The target"), _as_floats(estimate, "The estimate")
    if target.squeeze().shape != estimate.squeeze().shape:
        raise PhaserError(
            f"The target has shape {target.shape} and the estimate {estimate.shape}. "
            "Cut them to the same length and channels."
        )
    return target, estimate.reshape(target.shape)


def _rows(target: Array, estimate: Array) -> list[Array]:
    """Returns the two signals as (channels, samples)."""
    pair = _pair(target, estimate)
    time = _time_axis(pair[0])
    return [namespace(x).moveaxis(x, time, -1).reshape(-1, x.shape[time]) for x in pair]


def _time_axis(x: Array) -> int:
    if not (x.ndim and x.size):
        raise PhaserError("The audio has no samples. Pass an array of them.")
    return x.ndim - 1 - int(np.argmax(x.shape[::-1]))


def _scalar(x: Array) -> Array:
    return x if is_traced(x) else float(x)


def _as_floats(samples: Array, name: str) -> Array:
    """A tracer as JAX's floats, and anything else as float64. Batches are allowed, and so is NaN,
    which is how a fit learns that a model has diverged."""
    if is_traced(samples):
        return jnp.asarray(from_pcm(jnp.asarray(samples)), float)
    array = as_numpy(samples)
    if array.dtype.kind not in "iuf":
        raise PhaserError(
            f"{name} is not audio (it has type {array.dtype}). Pass an array of real numbers; "
            "read files with soundfile.read."
        )
    return np.asarray(from_pcm(array), float)
