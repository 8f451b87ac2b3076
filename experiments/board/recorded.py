"""The rows from recordings: every take that docs/experiments.md says how to get."""

import numpy as np

import phaserjax
from board.trial import Pair, Row, Trial, relocked, row, running_free
from support import recordings
from support.recordings import RATE_HZ, TEST_SECONDS

# The seconds fitted: two cycles of the LFO, or at least 8.
_MP3_SECONDS = {"A": 8, "B": 8, "C": 24, "D": 8, "E": 8, "F": 36}
_LOSSLESS_SECONDS = {"A": 8, "B": 8, "C": 14, "D": 8, "F": 20}
_CLIP_EFFECTS = {"SS": ("phaser", "ABD"), "BF-2": ("flanger", "AC"), "SV-1": ("chorus", "ABCD")}
_NOTE_PEDALS = {"phase-45": ("ph", "phaser"), "ce-3": ("ch", "chorus"), "e-lady": ("fl", "flanger")}
_PLUG_INS = {"envelope_phaser": "phaser", "drive_then_phaser": "phaser", "flanger": "graph"}
_OTHERS = {"tremolo_reverb": "tremolo", "auto_wah": "wah"}
_CHIRP_SECONDS = 2.67
_MOST_LAG = 8  # In samples, between a published model's output and its target.


def mp3_guitar(letter: str) -> Trial:
    dry, wet = recordings.exp3(f"SS-{letter}")
    split, stop = (round(s * RATE_HZ) for s in np.add(_MP3_SECONDS[letter], (0, TEST_SECONDS)))
    theirs = recordings.read(f"ddsp-phaser/exp3/SS-{letter}_full_*_0.040.mp3")
    trial = running_free(dry[:stop], wet[:stop], _MP3_SECONDS[letter], "phaser")
    return trial._replace(published=_published(wet[split:stop], theirs[split:stop]))


def long_take() -> Trial:
    dry, wet = recordings.exp3("SS-E")
    split = 70 * RATE_HZ
    fitted, rest = (dry[:split], wet[:split]), (dry[split:], wet[split:])
    return relocked(fitted, [rest], "next 10 s", "phaser", follow_wander=True)


def digital_phaser(period: str) -> Trial:
    dry = recordings.read("ddsp-phaser/dry/full_input_dry.mp3")
    wet, seconds = recordings.read(f"ddsp-phaser/exp2/DP-{period}_*"), max(8, 2 * float(period))
    return running_free(dry[: round((seconds + TEST_SECONDS) * RATE_HZ)], wet, seconds, "phaser")


def lossless_guitar(letter: str) -> Trial:
    seconds = _LOSSLESS_SECONDS[letter]
    dry, wet = recordings.lossless("dry/test1_*"), recordings.lossless(f"exp3/SS-{letter}_*")
    return running_free(dry[: round((seconds + TEST_SECONDS) * RATE_HZ)], wet, seconds, "phaser")


def small_stone_into_preset() -> Trial:
    """The real pedal's recording, played through the model of a BF-2."""
    dry, wet = (
        recordings.lossless(name)[: 12 * RATE_HZ] for name in ("dry/test1_*", "exp3/SS-D_*")
    )
    return running_free(dry, phaserjax.render(phaserjax.load("bf-2"), wet), 8, "phaser")


def chirps(letter: str, is_lossless: bool) -> Trial:
    case = (
        recordings.lossless_chirps(letter)
        if is_lossless
        else recordings.small_stone(f"SS-{letter}", _CHIRP_SECONDS)
    )
    return running_free(case.dry, case.wet, case.split / RATE_HZ, "phaser")


def guitar_then_chirps(letter: str) -> Trial:
    """Most of the chirps' power is in a band that guitar does not reach."""
    case = recordings.lossless_chirps(letter)
    guitar = case.dry[case.split :], case.wet[case.split :]
    return relocked(guitar, [case.training], "chirps", "phaser", follow_wander=False)


def clips(pedal: str, letter: str, number: int) -> Trial:
    def clip(n: int, kind: str = "target") -> Pair:
        names = f"input_clip{n}_input.wav", f"{pedal}-{letter}_clip{n}_{kind}*.wav"
        return tuple(recordings.read(f"modulation_fx/{name}") for name in names)

    others, effect = [n for n in (0, 1, 4) if n != number], _CLIP_EFFECTS[pedal][0]
    trial = relocked(
        clip(number),
        list(map(clip, others)),
        "worse other clip",
        effect,
        follow_wander=pedal != "SS",
    )
    if not recordings.has(f"modulation_fx/{pedal}-{letter}_clip0_model*"):
        return trial
    theirs = [_published(clip(n)[1], clip(n, "model")[1]) for n in others]
    return trial._replace(published=max(theirs))


def phase_90(number: int) -> Trial:
    """An LTspice simulation of the circuit, and not hardware."""
    dry, wet, theirs = (
        recordings.read(f"mxrphase90/example{number}{s}.wav") for s in ("", "_ltspice", "_ours")
    )
    trial = running_free(dry[:, 0], wet, 6.5, "phaser")
    split = len(trial.fitted[0])
    return trial._replace(published=_published(wet[split:], theirs[split:, 0]))


def note(pedal: str, number: int) -> Trial:
    """All 2 s of one guitar note. It is scored on another, whose partials the fit never heard."""
    short, effect = _NOTE_PEDALS[pedal]

    def pair(n: int) -> Pair:
        return tuple(recordings.read(f"egfxset/{n}_egfx_{s}.wav") for s in ("dry", f"{short}_wet"))

    other = pair(10 if number == 8 else 8)
    return relocked(pair(number), [other], "another note", effect, follow_wander=False)


def juno(setting: str) -> Trial:
    """A held sawtooth. Its dry side is a second take, retimed onto the wet one's direct path."""
    dry, wet = (recordings.read(f"juno60/{setting}_{side}.flac") for side in ("dry", "wet"))
    return running_free(dry, wet, 3.0, "chorus")


def tape(number: int) -> Trial:
    dry, wet = (recordings.read(f"neural-tape*/{number}_{s}.wav") for s in ("input", "target"))
    return running_free(dry, wet, len(dry) / RATE_HZ - 1, None)


def other(name: str, effect: str) -> Trial:
    dry, wet = (recordings.read(f"others/{name}_{side}.flac") for side in ("dry", "wet"))
    return running_free(dry, wet, len(dry) / RATE_HZ - 3, effect)


def plug_in(name: str) -> Trial:
    wet = 4 * recordings.read(f"plug-ins/{name}.flac")
    dry = 10 * recordings.read("ddsp-phaser/dry/full_input_dry.mp3")[: len(wet)]
    return running_free(dry, wet, min(9, len(wet) / RATE_HZ - 2), _PLUG_INS[name])


def _published(wet: np.ndarray, output: np.ndarray) -> float:
    """At the best whole-sample lag."""
    stop = min(len(wet), len(output)) - _MOST_LAG
    return 100 * min(
        float(phaserjax.esr(wet[_MOST_LAG:stop], output[_MOST_LAG + lag : stop + lag]))
        for lag in range(-_MOST_LAG, _MOST_LAG + 1)
    )


def rows() -> dict[str, dict[str, Row]]:
    """By the folder of recordings that they need."""
    of_clips = {
        f"clips/{pedal}-{letter}{f'-from-{n}' * bool(n)}": row(clips, pedal, letter, n)
        for pedal, (_, letters) in _CLIP_EFFECTS.items()
        for letter in letters
        for n in ((0, 1) if pedal == "SV-1" else (0,))
    }
    notes = [(pedal, n) for pedal in _NOTE_PEDALS for n in (8, 10)] + [("e-lady", 6)]
    return {
        "modulation_fx": of_clips,
        "ddsp-phaser": {
            **{f"small-stone/{k}-mp3": row(mp3_guitar, k) for k in _MP3_SECONDS},
            "small-stone/E-mp3-70s": row(long_take),
            **{f"small-stone/{k}-mp3-chirps": row(chirps, k, False) for k in "AD"},
            **{f"software/DP-{p}-mp3": row(digital_phaser, p) for p in ("0.5", "2", "8")},
        },
        "ddsp-phaser-lossless": {
            **{f"small-stone/{k}": row(lossless_guitar, k) for k in _LOSSLESS_SECONDS},
            **{f"small-stone/{k}-chirps": row(chirps, k, True) for k in "AD"},
            **{f"small-stone/{k}-treble": row(guitar_then_chirps, k) for k in "AD"},
            "boards/small-stone-bf-2": row(small_stone_into_preset),
        },
        "mxrphase90": {f"circuit/phase-90-{n}": row(phase_90, n) for n in (1, 2)},
        "egfxset": {f"notes/{pedal}-{n}": row(note, pedal, n) for pedal, n in notes},
        "juno60": {f"notes/juno-{k}": row(juno, k) for k in ("I", "II", "both")},
        "neural-tape-modeling": {f"broken/tape-{n}": row(tape, n) for n in (52, 84)},
        "others": {f"software/{name}": row(other, name, k) for name, k in _OTHERS.items()},
        "plug-ins": {f"software/{name}": row(plug_in, name) for name in _PLUG_INS},
    }
