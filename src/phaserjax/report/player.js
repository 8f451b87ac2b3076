// Compares a take with its model. All of its sounds run in step on one clock, and choosing one only
// moves their gains, so a switch has no gap and keeps the position.
"use strict";

// The time constant of a switch: too long to click, too short to hear as a fade. Every gain moves
// by the same curve, so they always sum to one.
const FADE_SECONDS = 0.003;
// Sounds are started this far ahead, so that all begin on the same sample.
const START_DELAY_SECONDS = 0.02;
const REDRAW_MILLISECONDS = 50;
const ARROW_SECONDS = { ArrowLeft: -1, ArrowRight: 1 };
const HEARD_SECONDS = 0.3; // Of X, before a trial can be answered. It outlasts a double click.
// The gains of the sounds that are not embedded themselves.
const MIXES = { Residual: { Wet: 1, Model: -1 }, FollowedResidual: { Wet: 1, Followed: -1 } };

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
      const level = (MIXES[name] ?? { [name]: 1 })[track.name] ?? 0;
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

  close() {
    this.pause();
    for (const track of this.tracks) track.volume.disconnect();
  }

  seek(seconds) {
    const wasPlaying = this.playing;
    this.pause();
    this.offset = Math.max(seconds, 0) % this.seconds;
    if (wasPlaying) this.play();
  }
}

/** An ABX test with a fixed number of trials. What X is never reaches the document. */
class BlindTest {
  constructor(trials, model) {
    this.references = { A: "Wet", B: model };
    this.heardSeconds = 0;
    const draws = crypto.getRandomValues(new Uint8Array(trials));
    this.truths = Array.from(draws, (draw) => (draw % 2 ? "B" : "A"));
    this.answered = 0;
    this.correct = 0;
  }

  get finished() {
    return this.answered === this.truths.length;
  }

  get canAnswer() {
    return this.heardSeconds >= HEARD_SECONDS;
  }

  soundOf(label) {
    return this.references[label === "X" ? this.truths[this.answered] : label];
  }

  answer(label) {
    if (label === this.truths[this.answered]) this.correct += 1;
    this.answered += 1;
    this.heardSeconds = 0;
  }
}

/** Joins the page's buttons and keys to a transport, and to a test while one runs. */
class Controls {
  constructor(root, context) {
    this.root = root;
    this.context = context;
    this.transport = this.test = null;
    this.chosen = "Wet";
    this.countedUntil = 0;
  }

  get isPlaying() {
    return this.transport.playing;
  }

  async start() {
    await this.load(0);
    this.listen();
    setInterval(() => this.transport.playing && this.act(() => {}), REDRAW_MILLISECONDS);
  }

  /** Takes are decoded only when they are chosen. The last choice counts. */
  async load(number) {
    const takes = this.all(".take"), buffers = {};
    this.wanted = number;
    for (const audio of takes[number].querySelectorAll("audio")) {
      buffers[audio.dataset.name] = await decoded(this.context, audio);
    }
    if (this.wanted !== number) return;
    const wasPlaying = this.transport?.playing;
    this.transport?.close();
    this.transport = new Transport(this.context, buffers, buffers.Wet.duration);
    this.one("#position").max = buffers.Wet.duration;
    takes.forEach((take, i) => (take.hidden = i !== number));
    this.choose(this.chosen);
    if (wasPlaying) this.transport.play();
    this.draw();
  }

  one(selector) {
    return this.root.querySelector(selector);
  }

  all(selector) {
    return [...this.root.querySelectorAll(selector)];
  }

  /** Does something, once it has counted how long X has been playing. */
  act(action) {
    const now = this.context.currentTime;
    if (this.test && this.chosen === "X" && this.transport.playing) {
      this.test.heardSeconds += now - this.countedUntil;
    }
    this.countedUntil = now;
    action();
    this.draw();
  }

  listen() {
    const on = (selector, name, action) => {
      for (const element of this.all(selector)) {
        element.addEventListener(name, (event) => this.act(() => action(element, event)));
      }
    };
    on("#take, #rival", "change", () => (this.one("#score").textContent = ""));
    on("#take", "change", (list) => this.load(list.selectedIndex));
    on("#position", "input", (slider) => this.transport.seek(slider.valueAsNumber));
    on("#play", "click", () => (this.transport.playing ? this.transport.pause() : this.play()));
    on("#test", "click", (_, { detail }) => {
      if (detail < 2) this.test ? this.endTest("") : this.startTest(); // Not a double click's second.
    });
    on("[data-sound]", "click", (button) => {
      this.choose(button.dataset.sound);
      this.play();
    });
    on("[data-answer]", "click", (button) => this.test.canAnswer && this.answer(button.dataset.answer));
    document.addEventListener("keydown", (event) => this.press(event));
    document.addEventListener(STARTED, ({ detail }) => {
      if (detail !== this) this.act(() => this.transport.pause());
    });
  }

  play() {
    announceStart(this);
    this.transport.play();
  }

  /** Clicks the visible button that has this key. The browser's shortcuts are left alone, and so
   * are the keys of any other control, but for P. */
  press(event) {
    const { target } = event, isOurs = playerFor(event) === this.root;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (isPlayKey(event) && isOurs) {
      event.preventDefault(); // Or a list would go to its item that starts so.
      this.one("#play").click();
    }
    if (target.matches("select, input:not(#position), audio, .wide")) return;
    if (event.key in ARROW_SECONDS && isOurs) {
      event.preventDefault();
      this.act(() => this.transport.seek(this.transport.position + ARROW_SECONDS[event.key]));
    }
    if (event.repeat) return;
    // The digits are found by their place, since some layouts need Shift to type them.
    const letter = (event.shiftKey ? "shift+" : "") + event.key.toLowerCase();
    const key = /^Digit(\d)$/.exec(event.code)?.[1] ?? letter;
    const button = this.all("[data-key]").find((each) => each.dataset.key === key);
    if (button && !button.closest("[hidden]")) button.click();
  }

  choose(label) {
    this.chosen = label;
    this.transport.choose(this.test ? this.test.soundOf(label) : label);
  }

  startTest() {
    this.test = new BlindTest(Number(this.root.dataset.trials), this.one("#rival")?.value ?? "Model");
    this.startTrial();
    this.play();
  }

  /** It starts on A, with the focus on X. So no key that is held down can answer it, or give up. */
  startTrial() {
    this.choose("A");
    this.one("#score").textContent = `Trial ${this.test.answered + 1} of ${this.test.truths.length}`;
    this.draw();
    this.one("[data-sound=X]").focus();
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
    this.one("#score").focus();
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
    this.write("#play span", this.transport.playing ? "Pause" : "Play");
    this.write("#test", this.test ? "Give up" : "Start the test");
    this.one("#trial").hidden = !this.test;
    for (const each of this.all("#sounds button, select")) each.disabled = Boolean(this.test);
    for (const button of this.all("[data-answer]")) {
      button.setAttribute("aria-disabled", !this.test?.canAnswer);
    }
    for (const button of this.all("[data-sound]")) {
      button.setAttribute("aria-pressed", button.dataset.sound === this.chosen);
    }
    this.drawPosition();
  }

  write(selector, text) {
    if (this.one(selector).textContent !== text) this.one(selector).textContent = text;
  }

  drawPosition() {
    const { position, seconds } = this.transport;
    this.one("#position").value = position;
    this.one("#clock").textContent = `${position.toFixed(1)} / ${seconds.toFixed(1)} s`;
  }
}

/** Replaces the plain players, which stay if scripts are off or anything here fails. */
async function setUp(root) {
  await new Controls(root, new AudioContext({ sampleRate: Number(root.dataset.rateHz) })).start();
  for (const figure of root.querySelectorAll("figure")) figure.hidden = true;
  for (const part of root.querySelectorAll("#controls, #takes")) part.hidden = false;
}

setUp(document.getElementById("player"));
