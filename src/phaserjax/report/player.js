// The report's player. All four sounds run in step on one clock, and choosing one only moves their
// gains, so a switch has no gap and keeps the position.
"use strict";

// The time constant of a switch: too long to click, too short to hear as a fade. Every gain moves
// by the same curve, so they always sum to one.
const FADE_SECONDS = 0.003;
// Sounds are started this far ahead, so that all begin on the same sample.
const START_DELAY_SECONDS = 0.02;
const REDRAW_MILLISECONDS = 50;
const REFERENCES = { A: "Wet", B: "Model" };

/** Loops several sounds of one length in step, with one of them audible. */
class Transport {
  constructor(context, buffers, seconds) {
    this.context = context;
    this.seconds = seconds;
    this.tracks = Object.entries(buffers).map(([name, buffer]) => {
      const volume = new GainNode(context, { gain: 0 });
      volume.connect(context.destination);
      return { name, buffer, volume, source: null };
    });
    this.offset = 0;
    this.startedAt = null;
  }

  get playing() {
    return this.startedAt !== null;
  }

  get position() {
    const elapsed = this.playing ? Math.max(this.context.currentTime - this.startedAt, 0) : 0;
    return (this.offset + elapsed) % this.seconds;
  }

  choose(name) {
    for (const track of this.tracks) {
      const level = track.name === name ? 1 : 0;
      track.volume.gain.setTargetAtTime(level, this.context.currentTime, FADE_SECONDS);
    }
  }

  play() {
    if (this.playing) return;
    this.context.resume(); // A browser keeps it suspended until the user acts.
    this.startedAt = this.context.currentTime + START_DELAY_SECONDS;
    for (const track of this.tracks) {
      track.source = new AudioBufferSourceNode(this.context, { buffer: track.buffer, loop: true });
      track.source.connect(track.volume);
      track.source.start(this.startedAt, this.offset);
    }
  }

  pause() {
    if (!this.playing) return;
    this.offset = this.position;
    this.startedAt = null;
    for (const track of this.tracks) track.source.stop();
  }

  seek(seconds) {
    const wasPlaying = this.playing;
    this.pause();
    this.offset = seconds % this.seconds;
    if (wasPlaying) this.play();
  }
}

/** An ABX test with a fixed number of trials. What X is never reaches the document. */
class BlindTest {
  constructor(trials) {
    const draws = crypto.getRandomValues(new Uint8Array(trials));
    this.truths = Array.from(draws, (draw) => (draw % 2 ? "B" : "A"));
    this.answered = 0;
    this.correct = 0;
  }

  get finished() {
    return this.answered === this.truths.length;
  }

  soundOf(label) {
    return REFERENCES[label === "X" ? this.truths[this.answered] : label];
  }

  answer(label) {
    if (label === this.truths[this.answered]) this.correct += 1;
    this.answered += 1;
  }
}

/** Joins the page's buttons and keys to a transport, and to a test while one runs. */
class Controls {
  constructor(root, transport) {
    this.root = root;
    this.transport = transport;
    this.test = null;
    this.listen();
    this.choose("Wet");
    setInterval(() => transport.playing && this.drawPosition(), REDRAW_MILLISECONDS);
  }

  one(selector) {
    return this.root.querySelector(selector);
  }

  all(selector) {
    return [...this.root.querySelectorAll(selector)];
  }

  listen() {
    const on = (element, event, action) =>
      element.addEventListener(event, () => {
        action();
        this.draw();
      });
    const { transport } = this;
    const slider = this.one("#position");
    on(slider, "input", () => transport.seek(slider.valueAsNumber));
    on(this.one("#play"), "click", () => (transport.playing ? transport.pause() : transport.play()));
    on(this.one("#test"), "click", () => (this.test ? this.endTest("") : this.startTest()));
    for (const button of this.all("[data-sound]")) {
      on(button, "click", () => {
        this.choose(button.dataset.sound);
        transport.play();
      });
    }
    for (const button of this.all("[data-answer]")) {
      on(button, "click", () => this.answer(button.dataset.answer));
    }
    document.addEventListener("keydown", (event) => this.press(event));
  }

  /** Clicks the visible button that has this key. The browser's own shortcuts are left alone. */
  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
    // The digits are found by their place, since some layouts need Shift to type them.
    const key = /^Digit(\d)$/.exec(event.code)?.[1] ?? event.key.toLowerCase();
    const button = this.all("[data-key]").find((each) => each.dataset.key === key);
    if (button && !button.closest("[hidden]")) button.click();
  }

  choose(label) {
    this.chosen = label;
    this.transport.choose(this.test ? this.test.soundOf(label) : label);
  }

  startTest() {
    this.test = new BlindTest(Number(this.root.dataset.trials));
    this.startTrial();
    this.transport.play();
  }

  startTrial() {
    this.choose("X");
    this.one("#score").textContent = `Trial ${this.test.answered + 1} of ${this.test.truths.length}`;
  }

  answer(label) {
    this.test.answer(label);
    if (this.test.finished) this.endTest(this.verdict());
    else this.startTrial();
  }

  endTest(message) {
    this.test = null;
    this.transport.pause();
    this.choose("Wet");
    this.one("#score").textContent = message;
  }

  verdict() {
    const { correct, answered } = this.test;
    const p = Number(this.root.dataset.pValues.split(" ")[correct]);
    const meaning =
      p < Number(this.root.dataset.significance)
        ? "You can most likely tell the model from the pedal."
        : "This does not show that you can tell them apart.";
    const chance = `p = ${p.toPrecision(2)}, the chance of doing as well by guessing`;
    return `${correct} of ${answered} right; ${chance}. ${meaning}`;
  }

  draw() {
    this.one("#play span").textContent = this.transport.playing ? "Pause" : "Play";
    this.one("#test").textContent = this.test ? "Give up" : "Start the test";
    this.one("#trial").hidden = !this.test;
    for (const button of this.all("#sounds button")) button.disabled = Boolean(this.test);
    for (const button of this.all("[data-sound]")) {
      button.setAttribute("aria-pressed", button.dataset.sound === this.chosen);
    }
    this.drawPosition();
  }

  drawPosition() {
    const { position, seconds } = this.transport;
    this.one("#position").value = position;
    this.one("#clock").textContent = `${position.toFixed(1)} / ${seconds.toFixed(1)} s`;
  }
}

function bytesOf(dataUri) {
  const text = atob(dataUri.slice(dataUri.indexOf(",") + 1));
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes.buffer;
}

/** Replaces the plain players, which stay if scripts are off or anything here fails. */
async function setUp(root) {
  const context = new AudioContext({ sampleRate: Number(root.dataset.rateHz) });
  const buffers = {};
  for (const audio of root.querySelectorAll("audio")) {
    buffers[audio.getAttribute("aria-label")] = await context.decodeAudioData(bytesOf(audio.src));
  }
  new Controls(root, new Transport(context, buffers, buffers.Wet.duration)).draw();
  root.querySelector("#plain-players").hidden = true;
  root.querySelector("#controls").hidden = false;
}

setUp(document.getElementById("player"));
