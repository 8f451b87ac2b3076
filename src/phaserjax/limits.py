"""The ranges that the package accepts. docs/recording.md and docs/model.md list them."""

from phaserjax.errors import PhaserError

SAMPLE_RATE_HZ = (8_000, 384_000)
CHANNELS = 64
FIT_SECONDS = (0.25, 1_800.0)
FIT_SAMPLES = 2**30  # In one file, over all channels.
SEEDS = 65_536
STEPS = 1_000_000
STAGES = (2, 12)
DFT_FACTOR = (1, 8)
WINDOW_SECONDS = (0.002, 4.0)
STORED_WINDOW_SECONDS = (0.001, 4.0)  # A window is cut down to a multiple of four samples.
TEXT_FILE_BYTES = 1_000_000  # Tables and flag files.
MODEL_FILE_BYTES = 128_000_000  # It holds a full board of the longest rooms.
SWEEP_LENGTH = (1, 4_096)

SEARCH_RATE_HZ = (0.03, 15.0)
FAST_RATE_HZ = 110.0  # The most for a level, which may move at an audio rate.
FEEDBACK = 0.98
BREAK_HZ = 10.0  # The lowest that a frequency is swept to.
BREAK_FRACTION = 0.49  # The highest, as a fraction of the sample rate.

DELAY_MS = 42.0  # The longest that a delay line holds.
VOICE_DELAY_MS = 100.0  # The same for one of several voices.
POTS = 8  # Of one captured pedal.
VOICES = 6  # In one channel.
GRAPH_PARTS = 2_000  # Blocks and sources, counting each use.
GRAPH_DEPTH = 64  # Parts within parts. A graph is walked by recursion.
GRAPH_DELAY_MS = 2_000.0
ECHO_MS = 1_000.0
ROOM_SECONDS = 1.0  # The longest that a fit looks for.
FIR_TAPS = 384_000  # That long, at the highest sample rate.
BOARD_PARTS = 8  # After the first pedal.
LABEL_LENGTH = 2_000  # Of a model's name, its author or its note, in characters.

KNOBS = {
    "rate_hz": (0.0, 20.0),
    "phase": (-1e6, 1e6),
    "depth": (0.0, 2.0),
    "centre_hz": (50.0, 10_000.0),
    "centre_ms": (0.1, 40.0),
    "resonance": (0.3, 30.0),
    "drive": (0.0, 10.0),
    "feedback": (-FEEDBACK, FEEDBACK),
    "mix": (0.0, 1.0),
    "stereo_phase": (-1.0, 1.0),
    "second_rate_hz": (0.0, 20.0),
    "second_phase": (-1e6, 1e6),
    "second_depth": (0.0, 2.0),
    "drift": (0.0, 10.0),
    "drift_seed": (0.0, 1_000.0),
    "sensitivity": (0.0, 10.0),
    "attack_seconds": (0.0, 2.0),
    "release_seconds": (0.0, 5.0),
    "drive_before": (0.0, 1.0),
    "tremolo": (0.0, 1.0),
    "tremolo_rate_hz": (0.0, 20.0),
    "tremolo_phase": (-1e6, 1e6),
    "drive_after": (0.0, 1.0),
    "cabinet": (0.0, 1.0),
    "level_db": (-60.0, 40.0),
}
TEMPO_BPM = (1.0, 999.0)


def check_seconds(name: str, seconds: float) -> None:
    """Raises unless a side's length is within the limits."""
    least, most = FIT_SECONDS
    if seconds < least:
        raise PhaserError(
            f"{name} is too short: {seconds:.4g} s, where {least} s is the least. Record at least "
            "two cycles of the sweep; 10 s is usually enough."
        )
    if seconds > most:
        raise PhaserError(
            f"{name} is too long: {seconds:.0f} s, where the limit is {most:.0f} s. Cut it, or "
            "have fit choose a part with --start_seconds and --duration_seconds."
        )
