"""Shares the fixed tone out between two pedals in series.

A fixed filter nearly commutes with a pedal, so the audio tells only the product of the two pedals'
filters. A fit may then end with a boost in one that a cut in the other undoes. The board sounds
right, but neither pedal does alone, and pruning one pedal at a time cannot drop either filter.
"""

from collections.abc import Sequence

from phaserjax.fitting.boards.rig import Rig
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.select.penalties import ERROR_FLOOR, PENALTIES

_AROUND = ("pre filter", "post filter")
_IN_SERIES = (*_AROUND, "wet filter")
_UNSETTLED_ESR = ERROR_FLOOR / 4  # A rig stops settling under this, so any such error is a tie.


def simplified(rig: Rig) -> Rig:
    """Returns the rig with no tone around either pedal, or else with one pedal wholly plain and the
    tone all in the other. If neither fits as well, it is the rig as it was."""
    if len(rig.pedals) < 2:
        return rig
    trials = [(list(rig.pedals), _AROUND), *(([place], _IN_SERIES) for place in rig.pedals)]
    for places, names in trials:
        allowed = PENALTIES["pre filter"] ** (len(places) * len(names))
        limit, trial = allowed * rig.esr + _UNSETTLED_ESR, rig
        fs = rig.refiner.take.sample_rate
        for place in places:
            flat = _flattened(rig.pedals[place], names, fs).replace(clock=rig.refiner.take.clock)
            trial = trial.with_member(place, flat)
        for place in rig.pedals.keys() - places:  # Or the plain one would drift to make up for it.
            trial = trial.refitted(place)
        if (trial := trial.settled(limit)).esr < limit:
            return trial
    return rig


def _flattened(pedal: Estimate, names: Sequence[str], sample_rate: int) -> Estimate:
    """Returns the pedal with the filters so named held at their midband gains."""
    for option in pedal.options(sample_rate):
        if option.name in names and option.name not in pedal.held:
            row = getattr(pedal.network, option.parameter).copy()
            row[option.index] = option.value
            network = pedal.network._replace(**{option.parameter: row})
            pedal = pedal.replace(network=network, held=(*pedal.held, option.name))
    return pedal
