// The page runs this script twice: once to draw the response, and once on the audio thread.
if (typeof AudioWorkletProcessor === "function") {
  const POSES_A_SECOND = 30;
  const HIGHEST_PEAK = 0.98, ROOM_TO_SPARE = 0.9;

  class PedalProcessor extends AudioWorkletProcessor {
    constructor({ processorOptions }) {
      super();
      this.pedal = new Pedal();
      this.pedal.set(processorOptions);
      this.port.onmessage = ({ data }) => this.pedal.set(data);
      this.silence = Array(2).fill(new Float32Array(128));
      this.nextPose = 0;
    }

    process([input], [output]) {
      this.pedal.process(input.length ? input : this.silence, output);
      if (currentTime >= this.nextPose) {
        this.port.postMessage(this.pedal.poses());
        this.nextPose = currentTime + 1 / POSES_A_SECOND;
      }
      return true;
    }
  }

  /** Turns the sound down before it would clip, and keeps it there, so that nothing pumps. */
  class GuardProcessor extends AudioWorkletProcessor {
    constructor() {
      super();
      this.gain = 1;
      this.peak = this.nextReport = 0;
      this.port.onmessage = () => (this.gain = 1);
    }

    process([input], [output]) {
      for (let n = 0; n < (input[0]?.length ?? 0); n++) {
        const level = Math.max(Math.abs(input[0][n]), Math.abs(input[1][n]));
        if (level * this.gain > HIGHEST_PEAK) this.gain = (ROOM_TO_SPARE * HIGHEST_PEAK) / level;
        for (let side = 0; side < 2; side++) output[side][n] = this.gain * input[side][n];
        this.peak = Math.max(this.peak, level * this.gain);
      }
      if (currentTime >= this.nextReport) {
        this.port.postMessage({ peak: this.peak, gain: this.gain });
        this.peak *= 0.8;
        this.nextReport = currentTime + 1 / POSES_A_SECOND;
      }
      return true;
    }
  }

  registerProcessor("pedal", PedalProcessor);
  registerProcessor("guard", GuardProcessor);
}
