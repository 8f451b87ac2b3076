"""The pages in headless Chromium, opened from disk with no network."""

import base64
import dataclasses

import numpy as np
import pytest
import scipy.stats
import soundfile

import phaserjax
from helpers import FS, guitar, noise
from phaserjax import blocks
from phaserjax.cli.batch.results import Results, RowOutcome
from phaserjax.cli.batch.takes import TakeRow
from phaserjax.exports.web import markup
from phaserjax.fitting.outcome.result import Audio
from phaserjax.report import page as report
from phaserjax.report import player
from printed_models import ODD_TEXT, board, own_graph

pytestmark = pytest.mark.slow

DRY, WET = noise(2 * FS, 1), noise(2 * FS, 2)
FOLLOWED = 0.8 * WET + 0.1 * noise(2 * FS, 3)
SAVED = 0.1 * DRY
GAIN = 0.7 / max(np.abs(WET).max(), np.abs(WET - SAVED).max())
SOUNDS = {
    "1": 0.7 * DRY / np.abs(DRY).max(),
    "2": GAIN * WET,
    "3": GAIN * SAVED,
    "4": GAIN * (WET - SAVED),
    "5": GAIN * FOLLOWED,
    "6": GAIN * (WET - FOLLOWED),
}
STEP = 128 * 64  # The test acts this many samples apart: whole blocks of Web Audio.
DELAY = round(0.02 * FS)  # From a press to the first sound.
FADE = 2_000  # A switch is over within this many samples.

# Playwright is slow to hand over a list of numbers.
ENCODER = """
window.encoded = (floats) =>
  btoa(Array.from(new Uint8Array(floats.buffer), (byte) => String.fromCharCode(byte)).join(""));
"""
# Gives the page a context that renders to memory, and moves on only when `advance` is called.
RECORDER = f"""{ENCODER}
window.AudioContext = function () {{
  const context = new OfflineAudioContext(1, 40 * {STEP}, {FS});
  const resume = context.resume.bind(context);
  let rendering = null, frame = 0;
  const run = () => (rendering ? resume() : (rendering = context.startRendering()));
  context.resume = () => {{}};
  window.advance = () => {{
    const paused = context.suspend(((frame += {STEP}) - 0.5) / {FS});
    run();
    return paused;
  }};
  window.recording = async () => {{
    run();
    return encoded((await rendering).getChannelData(0).slice(0, frame));
  }};
  return context;
}};
"""
# The same for the live pedal, which `rendered` plays for a second.
LIVE_RECORDER = (
    ENCODER
    + """
window.AudioContext = function ({ sampleRate }) {
  const context = new OfflineAudioContext(2, sampleRate, sampleRate);
  context.resume = context.suspend = () => {};
  Object.defineProperty(context, "state", { value: "running" });
  return context;
};
window.rendered = async () => {
  await livePlayer.queue;
  const buffer = await livePlayer.audio.context.startRendering();
  return encoded(Float32Array.from([0, 1].flatMap((side) => [...buffer.getChannelData(side)])));
};
"""
)
X_IS_B_EVERY_THIRD_TRIAL = "crypto.getRandomValues = (a) => a.map((_, i) => (i % 3 ? 0 : 1));"
TRUTHS = ["A" if trial % 3 else "B" for trial in range(16)]


@pytest.fixture(scope="module")
def two_takes(tmp_path_factory):
    """The players of a model that is a mere gain. The second take has its sides swapped."""
    model, file = blocks.Gain(0.1), tmp_path_factory.mktemp("player") / "player.html"
    takes = [
        player.PlayedTake("first", model, Audio(DRY, WET, FOLLOWED, None), 0.05, 0.2),
        player.PlayedTake(
            "second", model, Audio(WET, DRY, DRY, None), 0.05, 0.2, knobs={"level_db": -20}
        ),
    ]
    body = markup.fill("phaserjax.report", "player.html.jinja", **player.values(model, takes))
    file.write_text(f'<!doctype html><meta charset="utf-8">{body}', "utf-8")
    return file


@pytest.fixture
def visit(browser, two_takes):
    """Opens a page, and fails the test if its script raises."""
    errors = []

    def open_page(script="", *, scripts=True, file=two_takes):
        page = browser.new_page(offline=True, java_script_enabled=scripts)
        page.on("pageerror", lambda error: errors.append(error))
        page.add_init_script(script or ";")
        page.goto(file.as_uri())
        if scripts:
            page.wait_for_selector("#controls" if file == two_takes else "#live-controls")
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert not errors


def floats(page, call):
    return np.frombuffer(base64.b64decode(page.evaluate(call)), np.float32)


def heard_live(page):
    return floats(page, "rendered()").reshape(2, -1).T


def record(page, keys):
    """What is heard with each key pressed in turn, a row for each."""
    for key in keys:
        page.keyboard.press(key)
        page.evaluate("advance()")
    return floats(page, "recording()").reshape(-1, STEP)


def looped(sound, rows):
    """The sound as it would be heard if it played throughout."""
    return np.r_[np.zeros(DELAY), np.resize(sound, rows * STEP - DELAY)].reshape(rows, STEP)


def test_keys_switch_sounds_at_the_same_position_with_no_gap(visit):
    keys = "123456231452"  # Long enough to pass the end, and loop.
    heard = record(visit(RECORDER), keys)
    for row, key in enumerate(keys):
        new, old = (looped(SOUNDS[k], len(keys))[row] for k in (key, keys[max(row - 1, 0)]))
        np.testing.assert_allclose(heard[row, FADE:], new[FADE:], atol=2e-4)
        if row:
            share = np.exp(-np.arange(STEP) / (0.003 * FS))
            np.testing.assert_allclose(heard[row], share * old + (1 - share) * new, atol=0.015)


def test_pausing_keeps_the_position_and_the_slider_sets_it(visit):
    page = visit(RECORDER)
    page.locator("#position").fill("0.5")
    heard = record(page, "ppp")
    start = FS // 2
    np.testing.assert_allclose(heard[0, FADE:], SOUNDS["2"][start - DELAY :][FADE:STEP], atol=2e-4)
    assert not heard[1].any()
    start += STEP - DELAY
    np.testing.assert_allclose(heard[2, DELAY:], SOUNDS["2"][start:][: STEP - DELAY], atol=2e-4)


def test_the_real_clock_runs(visit):
    page = visit()
    assert page.inner_text("#clock") == "0.0 / 2.0 s" and not page.is_visible("audio >> nth=0")
    page.click("[data-sound=Model]")
    page.wait_for_function("document.getElementById('position').valueAsNumber > 0.2")
    assert page.get_attribute("#sounds [aria-pressed=true]", "data-sound") == "Model"


def test_left_goes_back_while_it_plays(visit):
    page = visit(RECORDER)
    page.locator("#position").fill("1.25")
    heard, start = record(page, ["p", "ArrowLeft"]), FS // 4 + STEP - DELAY
    np.testing.assert_allclose(heard[1, DELAY:], SOUNDS["2"][start:][: STEP - DELAY], atol=2e-4)


def test_each_take_has_its_own_sounds(visit):
    page = visit(RECORDER)
    page.select_option("#take", "second")
    page.wait_for_selector(".take:visible:has-text('second')")
    heard = record(page, "2")[0, FADE:]
    assert np.corrcoef(heard, looped(DRY, 1)[0, FADE:])[0, 1] > 0.9999


@pytest.mark.parametrize(("rival", "b"), [("Model", "3"), ("Followed", "5")])
def test_x_is_the_sound_drawn_and_the_page_does_not_tell(visit, rival, b):
    pages = [visit(RECORDER + f"crypto.getRandomValues = (a) => a.fill({n});") for n in (0, 1)]
    for page in pages:
        page.select_option("#rival", rival)
        page.click("#test")
    assert pages[0].inner_html("#controls") == pages[1].inner_html("#controls")
    for page, x in zip(pages, f"2{b}"):
        heard = record(page, "abx4")  # The residual's key is off during a test.
        for row, key in enumerate(f"2{b}{x}{x}"):
            expected = looped(SOUNDS[key], 4)[row]
            np.testing.assert_allclose(heard[row, FADE:], expected[FADE:], atol=2e-4)


def hear_x(page):
    page.keyboard.press("x")
    page.evaluate("advance().then(advance)")


def test_a_trial_counts_only_once_x_was_heard(visit):
    page = visit(RECORDER)
    page.dblclick("#test")
    page.evaluate("advance().then(advance)")
    page.keyboard.press("Shift+A")
    assert page.inner_text("#score") == "Trial 1 of 16"
    hear_x(page)
    page.dblclick("[data-answer=A]", force=True)
    assert page.inner_text("#score") == "Trial 2 of 16"
    hear_x(page)
    page.focus("[data-answer=B]")
    for _ in range(3):  # Each one after the first is a repeat.
        page.keyboard.down("Enter")
        page.evaluate("advance().then(advance)")
    assert page.inner_text("#score") == "Trial 3 of 16"
    assert page.evaluate("document.activeElement.dataset.sound") == "X"


@pytest.mark.parametrize(("correct", "told_apart"), [(12, True), (11, False)])
def test_the_blind_test_gives_the_binomial_p_value(visit, correct, told_apart):
    page = visit(RECORDER + X_IS_B_EVERY_THIRD_TRIAL)
    page.click("#test")
    for trial, truth in enumerate(TRUTHS):
        assert page.inner_text("#score") == f"Trial {trial + 1} of 16"
        wrong = "A" if truth == "B" else "B"
        hear_x(page)
        page.keyboard.press(f"Shift+{truth if trial < correct else wrong}")
    score = page.inner_text("#score")
    shown = float(score.partition("p = ")[2].partition(",")[0])
    expected = scipy.stats.binomtest(correct, 16, alternative="greater").pvalue
    assert score.startswith(f"{correct} of 16 right") and shown == pytest.approx(expected, rel=0.05)
    assert ("most likely" in score) == told_apart and not page.is_visible("#trial")
    assert page.evaluate("document.activeElement.id") == "score"


def test_without_scripts_there_are_plain_players(visit):
    page = visit(scripts=False)
    assert page.locator("audio:visible").count() == 8 and not page.is_visible("#controls")


def test_the_live_pedal_plays_a_take_at_its_own_level_and_setting(visit):
    page = visit(LIVE_RECORDER)
    page.select_option("#source", "second")
    page.click("#live-play")
    gain = 0.7 / max(np.abs(x).max() for x in (DRY, WET, DRY - 0.1 * WET))
    assert phaserjax.esr(gain * 0.01 * WET[:FS], heard_live(page)[:, 1]) < 1e-7


@pytest.mark.parametrize("name", ["board", "own graph"])
def test_the_page_alone_equals_render_on_a_listeners_file(visit, tmp_path, name):
    model, x = board(0.1) if name == "board" else own_graph(), np.c_[guitar(1), noise(FS)]
    phaserjax.export(model, tmp_path / "pedal.html", name=ODD_TEXT, note=ODD_TEXT)
    soundfile.write(tmp_path / "mine.wav", x, FS, "FLOAT")
    page, knobs = visit(LIVE_RECORDER, file=tmp_path / "pedal.html"), {"level_db": -10}
    assert page.inner_text("h1") == page.inner_text(".own-words") == page.title() == ODD_TEXT
    page.locator("[name=level_db]").fill("0.5")
    if name == "board":
        page.select_option("[name=pot_colour]", "on")
        page.select_option("[name=flanger_sync]", "1/4")
        page.fill("#bpm", "90")
        page.locator("[name=flanger_depth]").fill("0.25")
        knobs |= {"pot_colour": 1, "flanger_rate_hz": 1.5, "flanger_depth": 0.5}
    page.set_input_files("#file", tmp_path / "mine.wav")
    page.wait_for_selector("#live-play:has-text('Pause')")
    if name == "board":
        expected = phaserjax.render(model, x, **knobs)
    else:
        expected = phaserjax.render(model, x) * 10**-0.5
    assert phaserjax.esr(expected, heard_live(page)) < 1e-8


def test_the_response_is_the_models_and_moves_and_the_bypass_flattens_it(visit, tmp_path):
    model = phaserjax.load("small-stone-colour")
    phaserjax.export(model, tmp_path / "pedal.html")
    page = visit(file=tmp_path / "pedal.html")
    gains = "[...livePlayer.plot.gains(0)].slice(4, 1000)"
    expected = np.abs(model.response(np.arange(4, 1_000) * FS / 4_096, model.phase))
    assert phaserjax.esr(expected, 10 ** (np.array(page.evaluate(gains)) / 20)) < 1e-4
    picture = "document.getElementById('response').toDataURL()"
    page.wait_for_function("livePlayer.nextDrawing")
    page.evaluate(f"window.before = {picture}")
    page.click("#live-play")
    page.wait_for_function(f"livePlayer.plot.poses[0].cycles[0] > 0.05 && {picture} !== before")
    page.click("#bypass")
    page.wait_for_function(f"{gains}.every((db) => Math.abs(db) < 1e-3)")
    (tmp_path / "text.wav").write_text("no audio")
    page.set_input_files("#file", tmp_path / "text.wav")
    page.wait_for_selector("#live-status:has-text('cannot read text.wav')")


def test_a_batchs_pages_fit_a_phone_flag_a_poor_take_and_link_both_ways(browser, fitted, tmp_path):
    take, long_word = TakeRow("a #1", 2), "recordings/" * 12
    poor = dataclasses.replace(fitted, cause="unknown", warnings=(f"Check {long_word}.",))
    results = Results(tmp_path, [take])
    results.record(take, RowOutcome("done", poor.summary()))
    (tmp_path / take.name).mkdir()
    page = report.html(poor, long_word, "wet", take.name)
    (tmp_path / take.name / "report.html").write_text(page, "utf-8")
    assert "1 is a poor fit" in results.merge()
    phone = browser.new_page(viewport={"width": 320, "height": 640})
    phone.goto((tmp_path / "index.html").as_uri())
    for link, words in (take.name, "poor fit"), ("All takes", f"› {take.name}"):
        phone.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
        edges = "all => all.map(each => each.getBoundingClientRect().right)"
        assert max(phone.eval_on_selector_all("td, th, .chart, button, input", edges)) <= 320
        assert words in phone.inner_text("body")
        phone.click(f"a:has-text('{link}')")
    phone.wait_for_url((tmp_path / "index.html").as_uri())
