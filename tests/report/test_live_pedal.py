"""What a player does with the pages, in Chromium and in Firefox, on a real audio clock."""

import base64
import json
import shlex
import shutil

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, guitar
from phaserjax.exports.web import markup
from phaserjax.fitting.outcome.result import Audio
from phaserjax.report import player

pytestmark = pytest.mark.slow
MODEL, X = phaserjax.load("small-stone-full"), guitar(1) / 4
IS_PLAYING = "livePlayer.isPlaying && livePlayer.audio.context.state === 'running'"
# Makes the live pedal play into memory, for a second.
IN_MEMORY = """
window.AudioContext = function ({ sampleRate }) {
  const context = new OfflineAudioContext(2, sampleRate, sampleRate);
  context.resume = context.suspend = () => {};
  return Object.defineProperty(context, "state", { value: "running" });
};
window.rendered = async () => {
  await livePlayer.queue;
  const { buffer } = (await livePlayer.audio.context.startRendering()).getChannelData(0);
  return btoa(Array.from(new Uint8Array(buffer), (byte) => String.fromCharCode(byte)).join(""));
}; 0
"""
# Keeps the text of the next download, in place of saving it.
DOWNLOAD = """
URL.createObjectURL = (blob) => ((window.saved = blob.text()), "#");
HTMLAnchorElement.prototype.click = () => {}; 0
"""


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def tab(request, tmp_path_factory):
    if request.param == "chromium":
        yield request.getfixturevalue("browser").new_page(offline=True)
        return
    pytest.importorskip("marionette_driver")
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is absent.")
    import firefox

    with firefox.launched(program, tmp_path_factory.mktemp("firefox")) as page:
        yield page


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The two players of a capture's report, with two takes."""
    file, audio = tmp_path_factory.mktemp("live") / "report.html", Audio(*[guitar(3)] * 3, None)
    takes = [
        player.PlayedTake(name, MODEL, audio, 0.01, 0.01, {"pot_colour": colour})
        for colour, name in enumerate(["plain", "coloured"])
    ]
    values = player.values(MODEL, takes)
    body = markup.fill("phaserjax.report", "player.html.jinja", **values)
    style = markup.fill("phaserjax.report", "page.css")
    file.write_text(f'<!doctype html><meta charset="utf-8"><style>{style}</style>{body}', "utf-8")
    return file


@pytest.fixture
def page(tab, report):
    tab.goto("about:blank")
    tab.goto(report.as_uri())
    tab.wait_for_function("livePlayer && !document.getElementById('controls').hidden")
    return tab


def played(page, file, x):
    soundfile.write(file, x, FS, "FLOAT")
    page.set_input_files("#file", file)
    page.wait_for_function("livePlayer.sounds.length > 2 && livePlayer.isPlaying")


def reading(page, name):
    return page.inner_text(f"output:has(+ [name={name}])")


def test_the_page_its_file_its_command_and_its_plug_in_give_one_sound(
    page, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    page.evaluate(IN_MEMORY)
    page.evaluate(DOWNLOAD)
    for name, travel in {"feedback_trim": "0.4", "depth": "0.3", "level_db": "0.55"}.items():
        page.fill(f"[name={name}]", travel)
    page.select_option("[name=pot_colour]", "on")
    page.select_option("[name=sync]", "1/2d")
    page.fill("#bpm", "90")
    played(page, tmp_path / "in.wav", X)
    heard = np.frombuffer(base64.b64decode(page.evaluate("rendered()")), np.float32)
    assert phaserjax.esr(phaserjax.render(MODEL, X), heard) > 0.1

    _, *command = shlex.split(page.inner_text("#command").replace("MODEL", "small-stone-full"))
    cli(*command)
    page.click("#save")
    (tmp_path / "model.json").write_text(page.evaluate("saved"), "utf-8")
    sounds = [soundfile.read("out.wav")[0], phaserjax.render(phaserjax.load(tmp_path), X)]
    knobs = json.loads(page.evaluate("saved"))["knobs"]
    sounds.append(phaserjax.render(MODEL, X, **knobs))
    pedalboard = pytest.importorskip("pedalboard")
    cli("export", "--model=model.json", "--output=saved.vst3")
    sounds.append(pedalboard.load_plugin(str(tmp_path / "saved.vst3"))(X, FS))
    assert max(phaserjax.esr(heard, own) for own in sounds) < 1e-7


def test_what_is_shown_is_what_plays_after_a_reload_or_on_coming_back(page):
    page.select_option("#source", "coloured")
    page.fill("[name=depth]", "0.25")
    page.select_option("#take", "coloured")
    page.wait_for_function("location.hash === '#knobs=pot_colour=on,depth=0.5&take=1'")
    for leave in page.reload, lambda: (page.goto("about:blank"), page.go_back()):
        leave()
        page.wait_for_function("livePlayer && !document.getElementById('controls').hidden")
        assert (page.input_value("#source"), reading(page, "depth")) == ("coloured", "0.5")
        assert page.evaluate(
            "[livePlayer.setting.values.depth, livePlayer.sound.knobs.pot_colour]"
        ) == [0.5, 1]
        assert page.inner_text(".take:not([hidden])").startswith(page.input_value("#take"))


def test_a_bad_address_is_named_and_the_rest_of_it_is_used(page):
    page.evaluate("location.hash = 'knobs=depth=9,<b>=1,sync=1/8,bpm=90,level_db=-6'")
    page.wait_for_function("livePlayer.setting.values.level_db === -6")
    assert page.inner_text("#live-status").endswith("take: depth=9, <b>=1.")
    assert reading(page, "depth") == "1"


def test_a_synced_rate_an_idle_control_and_a_bad_tempo_show(page):
    idle = "[...document.querySelectorAll('.idle label')].map((own) => own.textContent)"
    free, tempo = reading(page, "pot_rate_hz"), page.input_value("#bpm")
    assert page.evaluate(idle) == ["position", "bpm"]
    page.select_option("[name=sync]", "1/16")
    page.fill("#bpm", "90")
    assert reading(page, "pot_rate_hz") == "6 Hz" and page.evaluate(idle) == ["position"]
    page.fill("#bpm", "5000")
    assert "1 to 999" in page.inner_text("#bpm-status") and reading(page, "pot_rate_hz") == "6 Hz"
    page.select_option("[name=manual]", "on")
    assert {"rate", "phase", "sync"} <= set(
        page.evaluate(idle)
    ) and "position" not in page.evaluate(idle)
    page.click("#reset")
    assert (reading(page, "pot_rate_hz"), page.input_value("#bpm")) == (free, tempo)
    assert not page.inner_text("#bpm-status")


def test_a_loud_file_does_not_clip_and_the_page_says_so(page, tmp_path):
    loud = X * 0.7 / np.abs(X).max()
    assert np.abs(phaserjax.render(MODEL, loud, level_db=10)).max() > 1.5
    page.evaluate(IN_MEMORY)
    page.fill("[name=level_db]", "0.7")
    played(page, tmp_path / "loud.wav", loud)
    heard = np.frombuffer(base64.b64decode(page.evaluate("rendered()")), np.float32)
    assert 0.8 < np.abs(heard).max() < 1
    page.wait_for_function("document.getElementById('lowered').textContent.includes('dB lower')")


def test_p_and_the_arrows_go_to_the_right_player(page):
    page.fill("#position", "1.5")
    page.evaluate("document.activeElement.blur()")
    page.keyboard.press("ArrowLeft")
    assert page.inner_text("#clock") == "0.5 / 3.0 s"
    page.select_option("#take", "coloured")
    page.wait_for_function("document.querySelector('.take').hidden")
    page.focus("#take")
    page.keyboard.press("p")
    assert (page.inner_text("#play span"), page.input_value("#take")) == ("Pause", "coloured")
    page.click("#live-play")
    page.wait_for_function(f"{IS_PLAYING} && document.getElementById('meter').value > -40")
    page.focus("#take")
    page.keyboard.press("p")
    assert page.inner_text("#play span") == page.inner_text("#live-play") == "Play"


def test_audio_is_resumed_within_the_click_and_a_refusal_is_told(page):
    page.evaluate("""
        AudioContext.prototype.resume = function () {
          window.resumedIn ??= window.event?.type;
          return Promise.resolve();
        };
        Object.defineProperty(AudioContext.prototype, "state", { value: "suspended" }); 0""")
    page.click("#live-play")
    page.wait_for_function(
        "document.getElementById('live-status').textContent.includes('Play again')"
    )
    assert (page.evaluate("resumedIn"), page.inner_text("#live-play")) == ("click", "Play")


def test_the_focus_stays_clear_of_the_plot(page):
    page.set_viewport_size({"width": 1_280, "height": 720})
    page.evaluate("document.body.style.paddingBottom = '100vh'")
    page.focus("#reset")
    page.evaluate("scrollBy(0, document.activeElement.getBoundingClientRect().top - 260)")
    edges = "document.activeElement.getBoundingClientRect().top", "response.getBoundingClientRect()"
    clear = "{} >= {}.bottom".format(*edges)
    for _ in range(10):
        page.keyboard.press("Shift+Tab")
        assert page.evaluate(clear)


def test_another_take_clears_the_blind_score(page):
    page.evaluate("document.getElementById('score').textContent = '12 of 16 right'")
    page.select_option("#take", "coloured")
    assert not page.inner_text("#score")
