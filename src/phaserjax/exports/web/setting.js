// The live pedal's setting: a value for each control and a tempo, and its forms as text.

const PLAIN_WORD = /^[a-z][a-z0-9_]*$/i;
const SAVED_DIGITS = 4; // A slider's value is rounded to these, so that its text is exact.

function valueAt({ low, high, taper }, travel) {
  const linear = low + (high - low) * travel ** (taper === "cubic" ? 3 : 1);
  const value = taper === "log" ? low * (high / low) ** travel : linear;
  return clamped(Number(Number(value.toFixed(6)).toPrecision(SAVED_DIGITS)), [low, high]);
}

function travelOf({ low, high, taper }, value) {
  if (taper === "log") return Math.log(value / low) / Math.log(high / low);
  return ((value - low) / (high - low)) ** (taper === "cubic" ? 1 / 3 : 1);
}

function clamped(value, [low, high]) {
  return Math.min(Math.max(value, low), high);
}

function spelled({ unit }, value) {
  if (unit === "o'clock") {
    const minutes = Math.round(60 * value);
    return `${((Math.floor(minutes / 60) + 11) % 12) + 1}:${String(minutes % 60).padStart(2, "0")}`;
  }
  const number = Number(Number(value.toFixed(3)).toPrecision(3));
  return `${number} ${unit}`.trim().replace(/^-/, "−");
}

class Setting {
  /** A control starts at its `default`, and the model has it at its `neutral`. */
  constructor(controls, tempo) {
    this.controls = controls;
    this.tempo = tempo;
    this.reset();
  }

  reset() {
    this.values = Object.fromEntries(this.controls.map(({ name, default: x }) => [name, x]));
    this.bpm = this.tempo.first;
  }

  get isSynced() {
    return this.controls.some(({ name, knob }) => knob === "sync" && this.values[name] > 0);
  }

  /** The rate that a tempo gives this control, or null if it is free. */
  syncedRate({ sync }) {
    if (!sync || !this.values[sync]) return null;
    const hz = (this.tempo.note_rates_hz[this.values[sync] - 1] * this.bpm) / 60;
    return Math.min(hz, this.tempo.fastest_hz);
  }

  isIdle({ idle_when }) {
    return idle_when.some(([name, isOn]) => this.values[name] > 0 === isOn);
  }

  /** As the pedal takes it. */
  message() {
    return { settings: this.controls.map(({ name }) => this.values[name]), bpm: this.bpm };
  }

  /** What differs from each control's `base`, as `with_knobs` takes it. */
  knobs(base) {
    const moved = this.controls.filter(
      (control) => this.values[control.name] !== control[base] && !["bypass", "restart"].includes(control.name),
    );
    const knobs = moved.map(({ name, knob, positions }) => {
      const word = positions[this.values[name]] ?? "";
      const isPlain = PLAIN_WORD.test(word) && !/^(nan|inf|infinity)$/i.test(word);
      return [name, knob === "sync" || isPlain ? word : this.values[name]];
    });
    return Object.fromEntries(this.isSynced ? [...knobs, ["bpm", this.bpm]] : knobs);
  }

  /** As the flag --knobs takes it. */
  text(base) {
    return Object.entries(this.knobs(base)).map((pair) => pair.join("=")).join(",");
  }

  /** Takes such text, and returns the parts of it that could not be used. */
  read(text) {
    return text.split(",").filter((item) => item && !this.readOne(...item.split("=")));
  }

  readOne(name, word = "") {
    const control = this.controls.find((each) => each.name === name), number = word ? Number(word) : NaN;
    if (name === "bpm" && clamped(number, this.tempo.range) === number) return (this.bpm = number);
    if (!control) return false;
    const { positions, low, high } = control;
    const value = positions.includes(word) && Number.isNaN(number) ? positions.indexOf(word) : number;
    if (clamped(value, [low, high]) !== value || (positions.length && value % 1)) return false;
    this.values[name] = value;
    return true;
  }

  command() {
    const text = this.text("neutral");
    const quoted = /^[\w=,./+-]*$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
    return `phaserjax render --model=MODEL --input=in.wav --output=out.wav${text && ` --knobs=${quoted}`}`;
  }
}
