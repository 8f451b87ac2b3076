// The live pedal's controls and its audio graph: a looped sound, the pedal, and the speakers.

const USUAL_BPM = 120;
const DRAWING_SHARE = 0.25; // Of the page's time, at most. A room is slow to probe.

function valueAt({ low, high, taper }, travel) {
  if (taper === "log") return low * (high / low) ** travel;
  return low + (high - low) * travel ** (taper === "cubic" ? 3 : 1);
}

function travelOf({ low, high, taper }, value) {
  if (taper === "log") return Math.log(value / low) / Math.log(high / low);
  return ((value - low) / (high - low)) ** (taper === "cubic" ? 1 / 3 : 1);
}

function spelled({ unit }, value) {
  if (unit === "o'clock") {
    const minutes = Math.round(60 * value);
    return `${((Math.floor(minutes / 60) + 11) % 12) + 1}:${String(minutes % 60).padStart(2, "0")}`;
  }
  const number = Number(Number(value.toFixed(3)).toPrecision(3));
  return `${number} ${unit}`.trim().replace(/^-/, "−");
}

/** Plays one sound at a time through the pedal. It starts no audio before it is first asked to. */
class LiveAudio {
  constructor(onPoses) {
    this.onPoses = onPoses;
    this.context = this.node = this.source = null;
  }

  async open(controls) {
    if (this.node) return;
    const context = (this.context ??= new AudioContext({ sampleRate: SAMPLE_RATE }));
    if (!context.audioWorklet) throw new Error("open the page from a file, or over https");
    // A page from a file may not load a blob as a module, but it may load data.
    const code = encodeURIComponent(document.getElementById("pedal-code").textContent);
    await context.audioWorklet.addModule(`data:text/javascript,${code}`);
    this.node = new AudioWorkletNode(context, "pedal", {
      processorOptions: controls,
      channelCount: 2,
      channelCountMode: "explicit",
      outputChannelCount: [2],
    });
    this.node.port.onmessage = ({ data }) => this.onPoses(data);
    this.before = new GainNode(context);
    this.after = new GainNode(context);
    this.before.connect(this.node).connect(this.after).connect(context.destination);
  }

  /** The pedal hears a take at the level at which it was recorded, for it may respond to that. */
  loop({ buffer, gain, outputGain }) {
    if (this.source?.buffer === buffer) return;
    this.source?.stop();
    this.source = new AudioBufferSourceNode(this.context, { buffer, loop: true });
    this.before.gain.value = 1 / gain;
    this.after.gain.value = outputGain;
    this.source.connect(this.before);
    this.source.start();
  }
}

class LivePlayer {
  constructor(root) {
    this.root = root;
    this.controls = JSON.parse(root.dataset.controls);
    this.settings = this.controls.map((control) => control.default);
    this.bypass = this.controls.length - 1;
    this.bpm = USUAL_BPM;
    this.isPlaying = false;
    this.sounds = [];
    this.queue = Promise.resolve();
    this.plot = new ResponsePlot(this.one("#response"));
    this.audio = new LiveAudio((poses) => {
      this.plot.poses = poses;
      this.redraw(false);
    });
    for (const audio of document.querySelectorAll("audio[data-live]")) {
      const { live, gain, outputGain = gain, knobs = "{}" } = audio.dataset;
      this.add(live, { audio, gain: +gain, outputGain: +outputGain, knobs: JSON.parse(knobs) });
    }
    this.listen();
    this.one("#restart").hidden = !this.controls.some((control) => control.name === "restart");
    this.one("#live-controls").hidden = false;
    this.say("");
    this.setAsRecorded();
  }

  one(selector) {
    return this.root.querySelector(selector);
  }

  get sound() {
    return this.sounds[this.one("#source").selectedIndex];
  }

  add(name, sound) {
    this.sounds.push(sound);
    this.one("#source").add(new Option(name));
  }

  listen() {
    const on = (selector, event, action) => this.one(selector)?.addEventListener(event, action);
    this.controls.forEach((control, i) => {
      on(`#control${i}`, "input", ({ target }) => {
        const isSwitch = control.positions.length > 0;
        this.settings[i] = isSwitch ? target.selectedIndex : valueAt(control, target.valueAsNumber);
        this.send();
      });
    });
    on("#bpm", "input", ({ target }) => {
      if (target.value && target.validity.valid) this.bpm = target.valueAsNumber;
      this.send();
    });
    on("#bypass", "click", () => {
      this.settings[this.bypass] = 1 - this.settings[this.bypass];
      this.send();
    });
    on("#reset", "click", () => {
      this.settings = this.controls.map((control) => control.default);
      this.setAsRecorded();
    });
    on("#restart", "click", () => this.send(true));
    on("#live-play", "click", () => this.setPlaying(!this.isPlaying));
    on("#source", "change", () => {
      this.setAsRecorded();
      this.setPlaying(this.isPlaying);
    });
    on("#choose", "click", () => this.one("#file").click());
    on("#file", "change", ({ target }) => {
      if (target.files[0]) this.addFile(target.files[0]);
      target.value = "";
    });
    document.addEventListener(STARTED, ({ detail }) => detail === this || this.setPlaying(false));
    addEventListener("resize", () => this.redraw(false));
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw(false));
  }

  /** Puts the pots where they stood in the chosen take. */
  setAsRecorded() {
    const { knobs } = this.sound;
    this.settings = this.controls.map(({ name }, i) => knobs[name] ?? this.settings[i]);
    this.send();
  }

  async addFile(file) {
    try {
      const decoder = new OfflineAudioContext(2, 1, SAMPLE_RATE);
      const buffer = await decoder.decodeAudioData(await file.arrayBuffer());
      this.add(file.name, { buffer, gain: 1, outputGain: 1, knobs: {} });
      this.one("#source").selectedIndex = this.sounds.length - 1;
      this.setPlaying(true);
    } catch {
      this.say(`This browser cannot read ${file.name} as audio. Try a WAV, FLAC or MP3 file.`);
    }
  }

  /** Starting takes a moment, so each request waits for the one before. */
  setPlaying(isPlaying) {
    this.isPlaying = isPlaying;
    this.one("#live-play").textContent = isPlaying ? "Pause" : "Play";
    if (isPlaying) document.dispatchEvent(new CustomEvent(STARTED, { detail: this }));
    this.queue = this.queue
      .then(() => (isPlaying ? this.play() : this.audio.context?.suspend()))
      .catch((error) => {
        this.say(`This browser cannot play the pedal: ${error.message}.`);
        if (isPlaying) this.setPlaying(false);
      });
  }

  async play() {
    const { audio, sound } = this;
    await audio.open(this.values());
    sound.buffer ??= await decoded(audio.context, sound.audio);
    audio.loop(sound);
    audio.context.resume();
    this.say("");
    this.send(); // A control may have moved meanwhile.
  }

  values() {
    return { settings: this.settings, bpm: this.bpm };
  }

  send(restarts = false) {
    this.audio.node?.port.postMessage({ ...this.values(), restarts });
    this.one("#bypass").setAttribute("aria-pressed", this.settings[this.bypass] === 1);
    this.controls.forEach((control, i) => {
      const input = this.one(`#control${i}`), value = this.settings[i];
      if (input?.type === "range") {
        input.value = travelOf(control, value);
        input.setAttribute("aria-valuetext", spelled(control, value));
        input.previousElementSibling.value = spelled(control, value);
      } else if (input) {
        input.selectedIndex = Math.round(value);
      }
    });
    this.redraw(true);
  }

  redraw(rescales) {
    this.rescales ||= rescales;
    if (this.isDrawingDue) return;
    this.isDrawingDue = true;
    const draw = () => {
      const start = performance.now();
      this.plot.draw(this.values(), this.rescales);
      this.nextDrawing = start + (performance.now() - start) / DRAWING_SHARE;
      this.isDrawingDue = this.rescales = false;
    };
    setTimeout(() => requestAnimationFrame(draw), (this.nextDrawing ?? 0) - performance.now());
  }

  say(message) {
    this.one("#live-status").textContent = message;
  }
}

let livePlayer = null;
addEventListener("DOMContentLoaded", () => {
  livePlayer = new LivePlayer(document.getElementById("live"));
});
