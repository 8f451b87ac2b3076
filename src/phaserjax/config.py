"""The settings of a fit."""

import dataclasses
from typing import Any

from phaserjax import limits, registry
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number

RECIPES = ("auto", "paper")
ENGINES = ("frames", "samples")

_CHOICES = {
    "recipe": RECIPES,
    "effect": ("auto", *registry.EFFECTS),
    "init": ("random", "search"),
    "complex_adam": ("joint", "split"),
}
_INTEGERS = {
    "sample_rate": limits.SAMPLE_RATE_HZ,
    "wet_sample_rate": limits.SAMPLE_RATE_HZ,
    "dry_channel": (0, limits.CHANNELS - 1),
    "wet_channel": (0, limits.CHANNELS - 1),
    "stages": limits.STAGES,
    "seeds": (1, limits.SEEDS),
    "seed": (0, 2**31 - 1),
    "steps": (1, limits.STEPS),
    "patience": (0, limits.STEPS),
    "dft_factor": limits.DFT_FACTOR,
    "seed_batch": (1, limits.SEEDS),
}
_NUMBERS = {
    "window_seconds": limits.WINDOW_SECONDS,
    "learning_rate": (1e-8, 1.0),
    "start_seconds": (0.0, 1e6),
    "duration_seconds": limits.FIT_SECONDS,
    "holdout_seconds": (0.0, limits.FIT_SECONDS[1]),
}

# The fields that a checkpoint may lack, and the value that it was then made with. Each new field
# of `Config` belongs here.
LATER_SETTINGS = {"complex_adam": "joint"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """What to fit and how. Only `sample_rate` is needed; `None` means the recipe's default.

    Attributes:
        sample_rate: Of the dry side, in Hz.
        wet_sample_rate: Of the wet side, if it differs.
        dry_channel, wet_channel: Which channel of a side to use, from 0. Needed only if its
            channels carry different audio.
        start_seconds, duration_seconds: The part of the dry side to use. By default all of it.
        recipe: "auto" needs no hints. "paper" is Carson et al., DAFx23, as published.
        effect: "auto" tells the kind of pedal from the audio. Or name it: "phaser", "flanger",
            "chorus", "vibrato", "tremolo" or "wah". `stages` and the paper recipe imply a phaser.
        init: Where the paper recipe's LFO starts: "random" as published, or at what "search" finds.
        stages: The number of all-pass stages. auto: found from the audio. paper: 4.
        holdout_seconds: Leave this much of the end out of the fit, and score the model on it.
        seeds: Starting points trained side by side. auto: 12 hypotheses. paper: 3 random ones.
            From a start: 1024 at a time, until enough agree, and up to 4096.
        seed: Seeds the random numbers of the paper recipe, and of the search for a graph's numbers.
        steps: Adam steps. auto: 125. paper: 5000.
        learning_rate: Adam's. auto: 0.03. paper: 0.001.
        complex_adam: How the paper recipe's Adam scales the step of a complex number of the LFO:
            "split", each of its two parts by its own gradient, as PyTorch does; or "joint", by the
            modulus, which finds the LFO less often. By default "split", or a checkpoint's own.
        patience: Stop Adam once no seed, at its pace over this many steps, would beat the best
            by 5% in as many again. With 0, or by default, every step runs; paper always runs 1000.
        window_seconds: The frame length of the `frames` engine, and so of paper training.
        dft_factor: The DFT length is the frame length's next power of two, times this.
        seed_batch: Seeds that a device trains at once. By default as many as fit in its memory.

    Examples:
        >>> phaserjax.Config(sample_rate=48_000, recipe="paper", window_seconds=0.08).window_seconds
        0.08
    """

    sample_rate: int
    wet_sample_rate: int | None = None
    dry_channel: int | None = None
    wet_channel: int | None = None
    start_seconds: float = 0.0
    duration_seconds: float | None = None
    recipe: str = "auto"
    effect: str = "auto"
    init: str = "random"
    stages: int | None = None
    holdout_seconds: float = 0.0
    seeds: int | None = None
    seed: int = 0
    steps: int | None = None
    learning_rate: float | None = None
    patience: int | None = None
    window_seconds: float = 0.04
    dft_factor: int = 1
    seed_batch: int | None = None
    complex_adam: str | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = field.name
            value: Any = getattr(self, name)
            if value is None and field.default is None:
                continue
            if name in _CHOICES:
                value = check_choice(name, value, _CHOICES[name])
            elif name in _INTEGERS:
                value = check_integer(name, value, *_INTEGERS[name])
            else:
                value = check_number(name, value, *_NUMBERS[name])
            object.__setattr__(self, name, value)
        if self.effect not in ("auto", "phaser") and (self.stages or self.recipe == "paper"):
            raise PhaserError(
                f"effect is {self.effect}, but stages and the paper recipe are for phasers. "
                "Drop one or the other."
            )
        if self.complex_adam == "split" and self.recipe != "paper":
            raise PhaserError(
                "complex_adam is for the paper recipe, which alone trains complex numbers. "
                "Drop it, or set recipe to paper."
            )
        if 0 < self.holdout_seconds < limits.FIT_SECONDS[0]:
            raise PhaserError(
                f"holdout_seconds is {self.holdout_seconds}; use 0, "
                f"or {limits.FIT_SECONDS[0]} and more."
            )
