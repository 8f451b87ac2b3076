// Draws the response of the pedal as it is now, by playing an impulse through a second one.
"use strict";

const PROBE_SAMPLES = 4096;
const PROBE_LEVEL = 1e-4; // Too quiet to move an envelope or to saturate a drive.
const PLOT_HZ = [40, 16000];
const PLOT_RANGE_DB = 48;
const PLOT_MARGINS = { left: 50, right: 8, top: 10, bottom: 22 };

class ResponsePlot {
  constructor(canvas) {
    this.canvas = canvas;
    this.pedal = new Pedal();
    this.poses = structuredClone(this.pedal.poses());
    this.transform = new Transform(PROBE_SAMPLES);
    this.topDb = 12;
  }

  /** Each bin's gain in dB. What the pedal would have played anyway is taken off. */
  gains(side) {
    const [input, quiet, struck] = [0, 1, 2].map(() => new Float64Array(PROBE_SAMPLES));
    this.pedal.playFrom(this.poses[side], side, input, quiet);
    input[0] = PROBE_LEVEL;
    this.pedal.playFrom(this.poses[side], side, input, struck);
    const fade = (n) => Math.sin(Math.PI * Math.min(1 - n / PROBE_SAMPLES, 0.5)) ** 2;
    const impulse = struck.map((y, n) => (fade(n) * (y - quiet[n])) / PROBE_LEVEL);
    const bins = PROBE_SAMPLES / 2 + 1;
    const spectrum = this.transform.spectrumOf(impulse, new Float64Array(2 * bins));
    const decibels = (re, k) => 10 * Math.log10(re ** 2 + spectrum[bins + k] ** 2 + 1e-20);
    return spectrum.slice(0, bins).map(decibels);
  }

  /** With the controls as they are given. The scale follows the sweep only upwards. */
  draw(controls, rescales) {
    this.pedal.set(controls);
    const [left, right] = [0, 1].map((side) => this.gains(side));
    const fittingDb = 12 * Math.ceil((Math.max(...left, ...right) + 1) / 12);
    this.topDb = Math.max(fittingDb, rescales ? 12 : this.topDb);
    const pen = this.clear();
    this.drawAxes(pen);
    const isStereo = left.some((db, k) => Math.abs(db - right[k]) > 0.1);
    if (isStereo) this.drawCurve(pen, right, "--second", "right", 3000);
    this.drawCurve(pen, left, "--accent", isStereo ? "left" : "", 320);
  }

  clear() {
    const { canvas } = this, pen = canvas.getContext("2d");
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    canvas.width = this.width * devicePixelRatio;
    canvas.height = this.height * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "12px system-ui, sans-serif";
    pen.textBaseline = "middle";
    return pen;
  }

  colour(name) {
    return getComputedStyle(this.canvas).getPropertyValue(name);
  }

  x(hz) {
    const { left, right } = PLOT_MARGINS, [low, high] = PLOT_HZ;
    return left + ((this.width - left - right) * Math.log(hz / low)) / Math.log(high / low);
  }

  y(db) {
    const { top, bottom } = PLOT_MARGINS;
    return top + (this.height - top - bottom) * Math.min((this.topDb - db) / PLOT_RANGE_DB, 1);
  }

  drawAxes(pen) {
    const [left, right] = PLOT_HZ.map((hz) => this.x(hz)), bottom = this.y(-Infinity);
    pen.strokeStyle = this.colour("--rule");
    pen.fillStyle = this.colour("--faint");
    pen.textAlign = "right";
    for (let db = this.topDb; db >= this.topDb - PLOT_RANGE_DB; db -= 12) {
      pen.strokeRect(left, this.y(db), right - left, 0);
      pen.fillText(`${db} dB`.replace("-", "−"), left - 5, this.y(db));
    }
    pen.textAlign = "center";
    for (const [hz, label] of [[100, "100 Hz"], [1000, "1 kHz"], [10000, "10 kHz"]]) {
      pen.strokeRect(this.x(hz), PLOT_MARGINS.top, 0, bottom - PLOT_MARGINS.top);
      pen.fillText(label, this.x(hz), bottom + 13);
    }
  }

  /** Its name goes under the axis, between two of the ticks. */
  drawCurve(pen, gains, colour, name, nameHz) {
    pen.strokeStyle = pen.fillStyle = this.colour(colour);
    pen.lineWidth = 1.5;
    pen.lineJoin = "round";
    pen.beginPath();
    gains.forEach((db, k) => {
      const hz = (k * SAMPLE_RATE) / PROBE_SAMPLES;
      if (hz >= PLOT_HZ[0] && hz <= PLOT_HZ[1]) pen.lineTo(this.x(hz), this.y(db));
    });
    pen.stroke();
    pen.fillText(name, this.x(nameHz), this.y(-Infinity) + 13);
  }
}
