"""A chain's parameters in a fit."""

import dataclasses
from typing import Any, Self

import numpy as np

from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import Window
from phaserjax.model.chain import Cabinet, Chain, Drive, LevelLfo
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal

DRIVES = ("drive_before", "drive_after")
# A drive is its log gain, its bias, its log hardness and its clean share.
_DRIVE_LOW = np.array([-8.0, -2.0, np.log(0.4), 0.0])
_DRIVE_HIGH = np.array([14.0, 2.0, np.log(12.0), 0.98])
_DRIVE_STIFFNESS = np.array([0.0, 1.0, 1.0, 1.0])
_LEVEL_TOLERANCE = 1e-3
_MIDBAND_HZ = np.geomspace(100, 3_000, 32)
_SILENT_TAIL = 1e-7  # Of a cabinet's energy.


def drive_parameter(numbers: np.ndarray) -> Parameter:
    return Parameter(numbers, _DRIVE_LOW, _DRIVE_HIGH, stiffness=_DRIVE_STIFFNESS)


def drive_of(numbers: np.ndarray) -> Drive:
    log_gain, bias, log_hardness, clean = numbers.tolist()
    return Drive(float(np.exp(log_gain)), bias, float(np.exp(log_hardness)), clean)


def cabinet_of(taps: np.ndarray, sample_rate: int) -> tuple[Cabinet, float]:
    """Returns a cabinet with a midband gain of 1 and no silent tail; and the gain that it was
    divided by."""
    size = np.sqrt(np.mean(np.abs(Cabinet(taps).response(_MIDBAND_HZ, sample_rate)) ** 2))
    level = float(np.copysign(size, taps[np.abs(taps).argmax()])) or 1.0
    tail = np.cumsum(taps[::-1] ** 2)[::-1]
    return Cabinet(taps[: max(np.sum(tail > _SILENT_TAIL * tail[0]), 2)] / level), level


@dataclasses.dataclass(frozen=True, eq=False)
class ChainFit:
    """A chain's numbers, as they are fitted. Its levels are those of the estimate's network, before
    the estimate's own gain.

    Attributes:
        tremolo: An LFO whose position is the gain.
        cabinet: The taps. They are no parameters: least squares gives them anew at each step.
    """

    drive_before: np.ndarray | None = None
    tremolo: LfoSource | None = None
    drive_after: np.ndarray | None = None
    cabinet: np.ndarray | None = None

    def parts(self) -> tuple[str, ...]:
        """Returns the chain's entries in the table of penalties."""
        return tuple(f"chain's {name}".replace("_", " ") for name in self.present())

    def present(self) -> list[str]:
        return [name for name, part in vars(self).items() if part is not None]

    def parameters(self, window: Window) -> dict[str, dict[str, Parameter]]:
        """Returns what the solver moves, by group."""
        drives = {
            name: drive_parameter(getattr(self, name)) for name in DRIVES if name in self.present()
        }
        return {
            "drives": drives,
            "tremolo": self.tremolo.parameters(window) if self.tremolo else {},
        }

    def drive(self, name: str) -> Drive | None:
        return None if (numbers := getattr(self, name)) is None else drive_of(numbers)

    def around(self, model: Pedal, gain: float) -> Pedal:
        """`model`, which has the estimate's `gain` in it, with this chain.

        The tremolo gets a peak of 1 and the cabinet a midband gain of 1, so that the pedal is about
        as loud when they are switched off.
        """
        fs, tremolo, cabinet, peak, level = model.sample_rate, None, None, 1.0, 1.0
        if self.tremolo:
            rate_hz, phase, levels = self.tremolo.to_model(_LEVEL_TOLERANCE, fs)
            peak = float(np.abs(levels).max()) or 1.0
            tremolo = LevelLfo(rate_hz, phase, levels / peak)
        if self.cabinet is not None:
            cabinet, level = cabinet_of(self.cabinet, fs)
        chain = Chain(self.drive("drive_before"), tremolo, self.drive("drive_after"), cabinet)
        return dataclasses.replace(
            model, gain=peak * model.gain, chain=chain.after_gain(gain)
        ).scaled(level)

    def to_json(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.present()}
        lfo = (
            {k: np.asarray(v).tolist() for k, v in vars(parts.pop("tremolo")).items()}
            if self.tremolo
            else None
        )
        return {name: part.tolist() for name, part in parts.items()} | {"tremolo": lfo}

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        def arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}

        lfo = document["tremolo"]
        fields = arrays(document)
        fields["tremolo"] = lfo and LfoSource(**arrays(lfo))
        return cls(**fields)
