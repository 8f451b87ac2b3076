"""An interval for an ESR, by drawing blocks of its audio anew: the bootstrap of H. Künsch, Annals
of Statistics 17, 1989. Neighbouring samples' errors are alike, so the blocks are long."""

import numpy as np

_BLOCK_SECONDS, _FEWEST_BLOCKS = 0.5, 8
_DRAWS, _ENDS = 2_000, (0.025, 0.975)


def block_energies(target: np.ndarray, estimate: np.ndarray, sample_rate: int) -> np.ndarray:
    """Returns the energy of the error and of the target in each block, (2, blocks), from (channels,
    samples)."""
    length = target.shape[-1]
    count = max(round(length / (_BLOCK_SECONDS * sample_rate)), _FEWEST_BLOCKS)
    powers = np.array([np.sum(x**2, 0, dtype=float) for x in (target - estimate, target)])
    return np.add.reduceat(powers, np.arange(count) * length // count, 1)


def interval(energies: np.ndarray) -> tuple[float, float]:
    """Returns the interval that holds the ratio of the energies' sums, 19 times in 20."""
    rng, count = np.random.default_rng(0), energies.shape[1]
    error, total = energies @ rng.multinomial(count, np.full(count, 1 / count), _DRAWS).T
    low, high = np.quantile(error / (total + 1e-300), _ENDS).tolist()
    return low, high


def esr_interval(target: np.ndarray, estimate: np.ndarray, sample_rate: int) -> tuple[float, float]:
    return interval(block_energies(target, estimate, sample_rate))
