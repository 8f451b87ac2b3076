"""Says why a fit of a user's graph is poor: the search was unsure, or the graph lacks something."""

import numpy as np

from phaserjax.fitting.locking import wave_error
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.diagnosis import Cause
from phaserjax.fitting.outcome.marks import Residual
from phaserjax.fitting.outcome.result import Fitted, Result
from phaserjax.metrics import esr as esr_of
from phaserjax.wording import percent

_GAIN_FACTOR = 2.0  # When a wrong gain is most of the error.
_WORTH_SHARE = 0.15  # A part that would remove less of the error is not the missing one.


def find(result: Result, fitted: Fitted) -> Cause:
    wet, estimate = (side.astype(float) for side in result.audio[1:3])
    gain = wet @ estimate / (estimate @ estimate + 1e-300)
    if _GAIN_FACTOR * esr_of(wet, gain * estimate) < result.esr:
        advice = "Give it a Gain that is not held."
        return Cause("unknown", f"The take's gain is {gain:.3g} times the graph's. {advice}")
    left = Residual(result.model, *result.audio[:3])
    if left.is_noise:
        return Cause("noise", "That is steady noise, so the model may be right.")
    if result.decisions:  # The graph is the auto recipe's, and not the user's.
        return Cause("unknown", "The cause is unknown.")
    if doubt := of_search(result):
        return Cause("unsure", doubt)
    sure = f"{result.search.describe().capitalize()}, so" if result.search else "It seems that"
    return Cause("structure", f"{sure} the graph lacks something. {_gains(left, result, fitted)}")


def of_search(result: Result) -> str | None:
    """The doubt that a fit from a start leaves of its numbers, if any."""
    search = result.search
    if not search or search.is_sure or result.decisions:
        return None
    if not search.seeds:
        return (
            "Its numbers could not be searched for: that needs steady LFOs, and a transfer in any "
            "block that has a long memory. So start from nearer the answer."
        )
    return (
        f"The search was unsure: {search.describe()}. Try seeds={4 * search.seeds}, or narrow it "
        "with ranges."
    )


def _gains(left: Residual, result: Result, fitted: Fitted) -> str:
    """What each of three usual parts would gain, as estimated from the residual."""
    now = Lock(result.model, fitted.take.part(0, len(left.dry)))
    shares = {
        "a fixed tone filter": left.fixed_filter_share,
        "a drive": max(left.distortion_shares),
        "a freer wave": wave_error.share(now) if result.model.lfos() else 0.0,
    }
    ranked = sorted(shares, key=lambda name: -shares[name])
    each = [f"{percent(result.esr * (1 - np.clip(shares[k], 0, 1)))} with {k}" for k in ranked]
    sentence = f"About {each[0]} would be left, {each[1]}, and {each[2]}."
    if shares[ranked[0]] < _WORTH_SHARE:
        return f"{sentence} So it is more likely a stage, a path or an LFO; fit with no start."
    return sentence
