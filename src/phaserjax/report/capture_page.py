"""The report of a capture: what each pot does, and how well each take is predicted."""

from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.web import markup
from phaserjax.fitting.capture.findings import Capture
from phaserjax.fitting.outcome.verdict import POOR_ESR
from phaserjax.model import description
from phaserjax.report import plain_log, player, pot_charts, svg


def html(capture: Capture, table_name: str) -> str:
    model = capture.model
    assert model.pots
    takes = [
        player.PlayedTake(
            take.name, own, audio, take.esr, take.steady_esr, _knobs(capture, take.setting)
        )
        for take, (own, audio) in zip(capture.takes, capture.locked)
    ]
    return markup.fill(
        __package__,
        "capture.html.jinja",
        result=capture,
        table_name=table_name,
        labels=Labels.of(model),
        parts=list(model.parts()),
        dials=model.pots.dials,
        has_pots=any(not dial.positions for dial in model.pots.dials),
        unchecked=_unchecked(capture),
        moves=capture.moves(),
        charts={dial.name: svg.of(pot_charts.of(capture, dial)) for dial in model.pots.dials},
        parameters=description.describe(model),
        log=plain_log.of(capture.decisions, has_pots=True),
        spell=model.pots.spelled,
        **player.values(model, takes),
    )


def _knobs(capture: Capture, setting: dict[str, float | str]) -> dict[str, float]:
    return {name: float(value) for name, value in capture.model.pot_knobs(setting).items()}


def _unchecked(capture: Capture) -> list[str]:
    """The pots whose tapers are guesses; or all, if no take is predicted well by the others."""
    assert capture.model.pots
    names = [dial.name for dial in capture.model.pots.dials if not dial.positions]
    if all(take.left_out_esr > max(POOR_ESR, 2 * take.esr) for take in capture.takes):
        return names
    return [name for name in names if f"taper of {name} is" in " ".join(capture.guessed_tapers)]
