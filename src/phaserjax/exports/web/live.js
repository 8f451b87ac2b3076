// Joins the live pedal's controls, its keys and the page's address to its setting and its audio.

const DRAWING_SHARE = 0.25; // Of the page's time, at most. A room is slow to probe.
const ADDRESS_MILLISECONDS = 350; // Safari refuses to change the address much more often.

class LivePlayer {
  constructor(root) {
    this.root = root;
    this.controls = JSON.parse(root.dataset.controls);
    this.setting = new Setting(this.controls, JSON.parse(root.dataset.tempo));
    this.isPlaying = false;
    this.sounds = [];
    this.queue = Promise.resolve();
    this.plot = new ResponsePlot(this.one("#response"));
    const onPoses = (poses) => {
      this.plot.poses = poses;
      this.redraw(false);
    };
    this.audio = new LiveAudio(onPoses, (level) => this.showLevel(level));
    for (const audio of document.querySelectorAll("audio[data-live]")) {
      const { live, gain, outputGain = gain, knobs = "{}" } = audio.dataset;
      this.add(live, { audio, gain: +gain, outputGain: +outputGain, knobs: JSON.parse(knobs) });
    }
    this.listen();
    this.one("#restart").hidden = !this.controls.some((control) => control.name === "restart");
    this.one("#live-controls").hidden = false;
    this.readAddress();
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
    const { setting } = this;
    this.controls.forEach((control, i) => {
      on(`#control${i}`, "input", ({ target }) => {
        const isSwitch = control.positions.length > 0;
        setting.values[control.name] = isSwitch ? target.selectedIndex : valueAt(control, target.valueAsNumber);
        this.change();
      });
    });
    on("#bpm", "input", ({ target }) => {
      const isValid = target.value && target.validity.valid;
      if (isValid) setting.bpm = target.valueAsNumber;
      this.one("#bpm-status").textContent = isValid ? "" : `It goes from ${setting.tempo.range.join(" to ")}.`;
      this.change();
    });
    on("#bpm", "blur", ({ target }) => (target.value = setting.bpm));
    on("#bypass", "click", () => {
      setting.values.bypass = 1 - setting.values.bypass;
      this.change();
    });
    on("#reset", "click", () => {
      this.reset();
      this.change();
    });
    on("#restart", "click", () => this.send(true));
    on("#save", "click", () => this.save());
    on("#live-play", "click", () => this.setPlaying(!this.isPlaying));
    on("#source", "change", () => {
      Object.assign(setting.values, this.sound.knobs);
      this.change();
      this.setPlaying(this.isPlaying);
    });
    on("#choose", "click", () => this.one("#file").click());
    on("#file", "change", ({ target }) => {
      if (target.files[0]) this.addFile(target.files[0]);
      target.value = "";
    });
    document.addEventListener("keydown", (event) => this.press(event));
    document.addEventListener(STARTED, ({ detail }) => detail === this || this.setPlaying(false));
    addEventListener("hashchange", () => this.readAddress());
    addEventListener("pageshow", () => this.show());
    addEventListener("resize", () => this.redraw(false));
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.redraw(false));
  }

  press(event) {
    if (!isPlayKey(event) || playerFor(event) !== this.root) return;
    event.preventDefault();
    this.setPlaying(!this.isPlaying);
  }

  /** With the pots where they stood in the chosen take. */
  reset() {
    this.setting.reset();
    Object.assign(this.setting.values, this.sound.knobs);
    if (this.one("#bpm")) this.one("#bpm-status").textContent = "";
  }

  readAddress() {
    const address = new URLSearchParams(location.hash.slice(1)), take = Number(address.get("take"));
    this.one("#source").selectedIndex = this.sounds[take] ? take : 0;
    this.reset();
    if (address.has("knobs")) this.setting.reset();
    const unused = this.setting.read(address.get("knobs") ?? "");
    this.send();
    if (this.isPlaying) this.setPlaying(true);
    this.say(unused.length ? `The address has settings that this pedal does not take: ${unused.join(", ")}.` : "");
  }

  /** The first change is written at once, and a run of them at intervals. */
  writeAddress() {
    this.isAddressStale = Boolean(this.addressTimer);
    if (this.addressTimer) return;
    const knobs = encodeURIComponent(this.setting.text("default")).replace(/%3D|%2C|%2F/g, decodeURIComponent);
    const take = this.sound.audio ? this.one("#source").selectedIndex : 0;
    history.replaceState(null, "", `#knobs=${knobs}${take ? `&take=${take}` : ""}`);
    this.addressTimer = setTimeout(() => {
      this.addressTimer = null;
      if (this.isAddressStale) this.writeAddress();
    }, ADDRESS_MILLISECONDS);
  }

  /** The model's own file, with the setting at its top. */
  save() {
    const { format, version, ...rest } = JSON.parse(this.root.dataset.model);
    const text = JSON.stringify({ format, version, knobs: this.setting.knobs("neutral"), ...rest }, null, 2);
    const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    Object.assign(document.createElement("a"), { href, download: "model.json" }).click();
  }

  async addFile(file) {
    try {
      this.audio.wake();
      const decoder = new OfflineAudioContext(2, 1, SAMPLE_RATE);
      const buffer = await decoder.decodeAudioData(await file.arrayBuffer());
      this.add(file.name, { buffer, gain: 1, outputGain: 1, knobs: {} });
      this.one("#source").selectedIndex = this.sounds.length - 1;
      this.setPlaying(true);
    } catch {
      this.setPlaying(this.isPlaying);
      await this.queue;
      this.say(`This browser cannot read ${file.name} as audio. Try a WAV, FLAC or MP3 file.`);
    }
  }

  /** Starting takes a moment, so each request waits for the one before. */
  setPlaying(isPlaying) {
    this.isPlaying = isPlaying;
    this.one("#live-play").textContent = isPlaying ? "Pause" : "Play";
    if (!isPlaying) return this.audio.context?.suspend();
    const refuse = (error) => {
      this.say(`This browser cannot play the pedal: ${error.message}.`);
      this.setPlaying(false);
    };
    try {
      this.audio.wake();
    } catch (error) {
      return refuse(error);
    }
    announceStart(this);
    this.queue = this.queue.then(() => this.play()).catch(refuse);
  }

  async play() {
    const { audio, sound } = this;
    await audio.open(this.setting.message());
    sound.buffer ??= await decoded(audio.context, sound.audio);
    audio.loop(sound);
    this.send(); // A control may have moved meanwhile.
    if (!(await audio.isAwake()) && this.isPlaying) {
      throw new Error("it did not let the sound start. Press Play again, or allow this page to play audio");
    }
    this.say("");
  }

  change() {
    this.send();
    this.writeAddress();
  }

  send(restarts = false) {
    this.audio.send({ ...this.setting.message(), restarts });
    this.show();
    this.redraw(true);
  }

  show() {
    const { setting } = this, bpm = this.one("#bpm");
    this.one("#bypass").setAttribute("aria-pressed", setting.values.bypass === 1);
    this.one("#command").textContent = setting.command();
    this.controls.forEach((control, i) => {
      const input = this.one(`#control${i}`), synced = setting.syncedRate(control);
      const value = synced ?? setting.values[control.name];
      if (input?.type === "range") {
        input.value = travelOf(control, value);
        input.disabled = synced !== null;
        input.setAttribute("aria-valuetext", spelled(control, value));
        input.previousElementSibling.value = spelled(control, value);
      } else if (input) {
        input.selectedIndex = Math.round(value);
      }
      if (input) showIdle(input, setting.isIdle(control));
    });
    if (bpm && bpm !== document.activeElement) bpm.value = setting.bpm;
    if (bpm) showIdle(bpm, !setting.isSynced);
  }

  showLevel({ peak, gain }) {
    const lowered = -20 * Math.log10(gain);
    this.one("#meter").value = 20 * Math.log10(peak + 1e-9);
    this.one("#lowered").textContent = gain < 1 ? `Played ${lowered.toFixed(1)} dB lower, or it would clip.` : "";
  }

  redraw(rescales) {
    this.rescales ||= rescales;
    if (this.isDrawingDue) return;
    this.isDrawingDue = true;
    const draw = () => {
      const start = performance.now();
      this.plot.draw(this.setting.message(), this.rescales);
      this.nextDrawing = start + (performance.now() - start) / DRAWING_SHARE;
      this.isDrawingDue = this.rescales = false;
    };
    setTimeout(() => requestAnimationFrame(draw), (this.nextDrawing ?? 0) - performance.now());
  }

  say(message) {
    this.one("#live-status").textContent = message;
  }
}

function showIdle(input, isIdle) {
  input.parentElement.classList.toggle("idle", isIdle);
  input.title = isIdle ? "It has no effect just now." : "";
}

let livePlayer = null;
addEventListener("DOMContentLoaded", () => {
  livePlayer = new LivePlayer(document.getElementById("live"));
});
