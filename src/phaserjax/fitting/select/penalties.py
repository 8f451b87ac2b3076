"""The score by which every structure is chosen, and the penalty of each part of a model.

    score = log(error + floor) + Σ log(penalty of each part)

So a penalty is the factor by which a part must divide the error to be kept. Samples of audio are
far from independent, and a textbook information criterion would accept every part.
"""

import math
from collections.abc import Iterable

# An error this small is inaudible, and digital pedals of one design differ by as much in how they
# interpolate. So no part is kept for lowering the error much below it.
ERROR_FLOOR = 2e-5
# The error is a weighted geometric mean of two ESRs: as fitted, and of the model that is saved,
# whose LFOs are steady. Wander lowers the first alone.
_SAVED_MODEL_WEIGHT = 0.2
# A free sweep says nothing about other audio, and so does no better there than silence.
UNPREDICTED_ESR = 1.0
# A fit that leaves the treble out has less to explain. This is added while it competes with others.
LOW_BAND_ERROR = 0.015

BLUNT_RESONANCE = "blunt resonance under an LFO"
FOLDED_WAVE, CREEPING_LFO = "wave of several peaks", "LFO that does not come round"
PENALTIES = {
    # Cores. With absurd parameters a larger one can imitate a smaller one.
    "gain": 1.0,
    "delay line": 1.2,
    "resonator": 1.2,
    "all-pass cascade": 1.2,
    "plain core": 1.2,  # Any that a `FieldsFit` fits.
    # A two-stage phaser is exactly a dry path plus a blunt band-pass, and is the likelier pedal.
    BLUNT_RESONANCE: 2.5,
    # Parallel voices. Enough of them, each with its filter, can imitate any sweep.
    "voices": 1.8,
    "voice": 1.12,
    "voices' LFO": 1.05,
    "voice's wave": 1.04,  # For each LFO that moves it.
    "voice's sweep": 1.05,  # For a delay or a level that barely moves.
    "voice's filter": 1.05,
    # A phaser's stages. The filters can stand in for one, and one can stand in for a filter.
    "stage": 1.06,
    "stagger": 1.18,
    "outlying stage": 1.3,
    "nonlinear stages": 1.4,  # They also take up a little of a codec's error.
    "tube": 1.5,
    "analog form": 1.3,  # It takes twice the work to play, and is a little late.
    # Swept sections have nine parameters each, and can be any phaser or wah.
    "sections": 2.0,
    "section": 1.3,
    "section law": 1.05,
    # A chain. Every real pedal distorts and colours a little, and is still to be one pedal.
    "chain's drive before": 2.0,
    "chain's drive after": 2.0,
    "chain's tremolo": 3.0,  # A real phaser's level moves a little with its sweep.
    "chain's cabinet": 6.0,
    "new search": 1.18,  # No part of a model, but it is dear, and must promise as much as one.
    # A board. A second pedal can take up a little of any error, and a room's taps much of it.
    "pedal": 3.0,
    "plain echo": 1.5,
    "echo": 1.7,  # With a tone filter.
    "room": 2.5,
    "circuit": 2.0,  # One of `seeking/circuits.py`, on held-out audio, against any pedal or board.
    "imitation": 2.5,  # Against such a circuit: voices that are arranged as in no known effect.
    # The modulation.
    "envelope": 1.2,  # Steady strumming makes an envelope nearly periodic.
    "second source": 1.7,  # It can explain a noisy track, a fade or a dropout.
    "repeating wave": 1.5,  # The same sound, at a fraction of the rate that one hears.
    # In a short take these two can follow any sweep, and too little of it repeats to check them.
    FOLDED_WAVE: 3.0,
    CREEPING_LFO: 3.0,
    "free sweep": 1.3,  # Its real cost is that it predicts nothing.
    "close knots": 1.5,  # They take a little off any error, by following the noise.
    "pull": 1.3,  # On held-out audio, with steady LFOs.
    "wander": 1.05,
    "close wander": 1.3,  # With three times the knots, it can fit more than wander.
    "LFO low-pass": 1.05,
    "delay law": 1.03,
    # The network. A part that does little makes the knobs harder to read.
    "pre filter": 1.01,
    "wet filter": 1.01,
    "post filter": 1.01,
    "loop filter": 1.01,
    "faint loop filter": 1.2,  # A shape learned from faint feedback misleads whoever turns it up.
    "loop delay": 1.02,
    "fractional loop delay": 1.02,  # An analog loop has none, and a digital one a whole sample.
    "line loss": 1.03,
    "tone filter": 1.03,
    "feedback": 1.1,
    "dry path": 1.1,
    "filter output": 1.05,
    "filter slopes": 1.05,
    # The clock. `render` plays no latency, so on a take that is aligned any costs the user.
    "drift": 1.1,
    "latency": 1.1,
    "fractional latency": 1.1,
    # A capture's laws. Its error is the product of its takes', so these are small.
    "pot in a law": 1.8,
    "curve in a taper": 1.4,
    "product of two pots": 1.8,
    # Repairs to the take. Leaving audio out lowers any error, so they must lower it by much.
    "splices": 1.4,
    "splice": 1.4,
    "stretches left out": 2.0,
    "hum": 1.02,  # Its detector has evidence of its own: narrow lines at the mains' harmonics.
    "treble left out": 1.5,
}


def score(error: float, parts: Iterable[str]) -> float:
    """Lower is better."""
    return math.log(error + ERROR_FLOOR) + penalty(parts)


def penalty(parts: Iterable[str]) -> float:
    return sum(math.log(PENALTIES[part]) for part in parts)


def error_at(target: float, parts: Iterable[str]) -> float:
    """The error at which a model with these parts has the score `target`."""
    return math.exp(target - penalty(parts)) - ERROR_FLOOR


def expected_error(fitted: float, held_out: float) -> float:
    """Returns the error to expect on other audio. The first figure flatters a flexible model, and
    the second is from little audio, so they count alike."""
    return math.sqrt(fitted * held_out)


def error_of(esr: float, saved_esr: float) -> float:
    """The error that is scored, from the ESR as fitted and that of the saved model."""
    return esr ** (1 - _SAVED_MODEL_WEIGHT) * max(esr, saved_esr) ** _SAVED_MODEL_WEIGHT
