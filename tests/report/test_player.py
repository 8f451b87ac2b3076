"""The report's player, in headless Chromium."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats

import phaserjax
from helpers import FS, noise
from phaserjax.cli.batch.results import Outcome, Results
from phaserjax.cli.batch.takes import Take
from phaserjax.report import page as report
from phaserjax.report import player

sync_api = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="Chromium is absent.")]

DRY, WET = noise(FS, 1), noise(FS, 2)
MODEL = 0.8 * WET + 0.1 * noise(FS, 3)
GAIN = 0.7 / np.abs(WET).max()
SOUNDS = {
    "1": 0.7 * DRY / np.abs(DRY).max(),
    "2": GAIN * WET,
    "3": GAIN * MODEL,
    "4": GAIN * (WET - MODEL),
}
STEP = 128 * 64  # The test acts this many samples apart: whole blocks of Web Audio.
DELAY = round(0.02 * FS)  # From a press to the first sound.
FADE = 2_000  # A switch is over within this many samples.

# Gives the page a context that renders to memory, and moves on only when `advance` is called.
RECORDER = f"""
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
    return [...(await rendering).getChannelData(0).slice(0, frame)];
  }};
  return context;
}};
"""
X_IS_B_EVERY_THIRD_TRIAL = "crypto.getRandomValues = (a) => a.map((_, i) => (i % 3 ? 0 : 1));"
TRUTHS = ["A" if trial % 3 else "B" for trial in range(16)]


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        # Chromium's sandbox refuses to run as root.
        yield playwright.chromium.launch(
            executable_path=CHROMIUM, chromium_sandbox=os.geteuid() != 0
        )


@pytest.fixture
def visit(browser, tmp_path):
    """Opens the player from a file with no network, and fails the test if its script raises."""
    audio = SimpleNamespace(dry=DRY, wet=WET, estimate=MODEL)
    result = SimpleNamespace(audio=audio, model=phaserjax.load("small-stone"))
    file, errors = tmp_path / "player.html", []
    file.write_text('<!doctype html><meta charset="utf-8">' + player.html(result), "utf-8")

    def open_page(script="", *, scripts=True):
        page = browser.new_page(offline=True, java_script_enabled=scripts)
        page.on("pageerror", lambda error: errors.append(error))
        page.add_init_script(script or ";")
        page.goto(file.as_uri())
        page.wait_for_selector("#controls" if scripts else "#plain-players")
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert not errors


def record(page, keys):
    """What is heard with each key pressed in turn, a row for each."""
    for key in keys:
        page.keyboard.press(key)
        page.evaluate("advance()")
    return np.reshape(page.evaluate("recording()"), (-1, STEP))


def looped(sound, rows):
    """The sound as it would be heard if it played throughout."""
    return np.r_[np.zeros(DELAY), np.resize(sound, rows * STEP - DELAY)].reshape(rows, STEP)


def test_keys_switch_sounds_at_the_same_position_with_no_gap(visit):
    keys = "1234231"  # Long enough to pass the end, and loop.
    heard = record(visit(RECORDER), keys)
    for row, key in enumerate(keys):
        new, old = (looped(SOUNDS[k], len(keys))[row] for k in (key, keys[max(row - 1, 0)]))
        np.testing.assert_allclose(heard[row, FADE:], new[FADE:], atol=2e-4)
        if row:
            share = np.exp(-np.arange(STEP) / (0.003 * FS))
            np.testing.assert_allclose(heard[row], share * old + (1 - share) * new, atol=0.01)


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
    assert page.inner_text("#clock") == "0.0 / 1.0 s" and not page.is_visible("audio >> nth=0")
    page.click("[data-sound=Model]")
    page.wait_for_function("document.getElementById('position').valueAsNumber > 0.2")
    assert page.get_attribute("[aria-pressed=true]", "data-sound") == "Model"


def test_x_is_the_sound_drawn_and_the_page_does_not_tell(visit):
    pages = [visit(RECORDER + f"crypto.getRandomValues = (a) => a.fill({n});") for n in (0, 1)]
    for page in pages:
        page.click("#test")
    assert pages[0].inner_html("#controls") == pages[1].inner_html("#controls")
    for page, x in zip(pages, "23"):
        heard = record(page, "abx4")  # The residual's key is off during a test.
        for row, key in enumerate(f"23{x}{x}"):
            expected = looped(SOUNDS[key], 4)[row]
            np.testing.assert_allclose(heard[row, FADE:], expected[FADE:], atol=2e-4)


@pytest.mark.parametrize(
    ("correct", "told_apart"), [(16, True), (12, True), (11, False), (0, False)]
)
def test_the_blind_test_gives_the_binomial_p_value(visit, correct, told_apart):
    page = visit(X_IS_B_EVERY_THIRD_TRIAL)
    page.click("#test")
    for trial, truth in enumerate(TRUTHS):
        assert page.inner_text("#score") == f"Trial {trial + 1} of 16"
        wrong = "A" if truth == "B" else "B"
        page.click(f"text=X is {truth if trial < correct else wrong}")
    score = page.inner_text("#score")
    shown = float(score.partition("p = ")[2].partition(",")[0])
    expected = scipy.stats.binomtest(correct, 16, alternative="greater").pvalue
    assert score.startswith(f"{correct} of 16 right") and shown == pytest.approx(expected, rel=0.05)
    assert ("most likely" in score) == told_apart and not page.is_visible("#trial")


def test_without_scripts_there_are_plain_players(visit):
    page = visit(scripts=False)
    assert page.locator("audio:visible").count() == 4 and not page.is_visible("#controls")


def test_the_pages_need_no_sideways_scrolling_on_a_phone(browser, fitted, tmp_path):
    take, long_word = Take("a", 2), "recordings/" * 12
    results = Results(tmp_path, [take])
    results.record(take, Outcome("done", fitted.summary() | {"warnings": [f"Check {long_word}."]}))
    results.merge()
    (tmp_path / "report.html").write_text(report.html(fitted, long_word, "wet"), "utf-8")
    phone = browser.new_page(viewport={"width": 360, "height": 640})
    for name in ("index.html", "report.html"):
        phone.goto((tmp_path / name).as_uri())
        edges = "all => all.map(each => each.getBoundingClientRect().right)"
        assert max(phone.eval_on_selector_all("td, th, img, button", edges)) <= 360, name
