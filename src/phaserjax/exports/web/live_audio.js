// The live pedal's audio graph: a looped sound, the pedal, a guard against clipping, the speakers.

const WAKING_MILLISECONDS = 2000;

/** Plays one sound at a time through the pedal. It starts no audio before it is first asked to. */
class LiveAudio {
  constructor(onPoses, onLevel) {
    Object.assign(this, { onPoses, onLevel });
    this.context = this.node = this.source = null;
  }

  /** Safari lets audio start only within a click or a key press, so nothing may be awaited first. */
  wake() {
    this.context ??= new AudioContext({ sampleRate: SAMPLE_RATE });
    this.waking = this.context.resume();
  }

  /** A browser that refuses may never answer. */
  async isAwake() {
    await Promise.race([this.waking, new Promise((done) => setTimeout(done, WAKING_MILLISECONDS))]);
    return this.context.state === "running";
  }

  async open(message) {
    const { context } = this;
    if (this.node) return;
    if (!context.audioWorklet) throw new Error("open the page from a file, or over https");
    // A page from a file may not load a blob as a module, but it may load data.
    const code = encodeURIComponent(document.getElementById("pedal-code").textContent);
    await context.audioWorklet.addModule(`data:text/javascript,${code}`);
    const stereo = { channelCount: 2, channelCountMode: "explicit", outputChannelCount: [2] };
    this.node = new AudioWorkletNode(context, "pedal", { processorOptions: message, ...stereo });
    this.node.port.onmessage = ({ data }) => this.onPoses(data);
    this.guard = new AudioWorkletNode(context, "guard", stereo);
    this.guard.port.onmessage = ({ data }) => this.onLevel(data);
    this.before = new GainNode(context);
    this.after = new GainNode(context);
    this.before.connect(this.node).connect(this.after).connect(this.guard).connect(context.destination);
  }

  /** With another setting or another sound, the guard starts again at full level. */
  send(message) {
    this.node?.port.postMessage(message);
    this.guard?.port.postMessage("release");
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
