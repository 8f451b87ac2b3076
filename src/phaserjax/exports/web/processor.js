// The page runs this script twice: once to draw the response, and once on the audio thread.
if (typeof AudioWorkletProcessor === "function") {
  const POSES_A_SECOND = 30;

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

  registerProcessor("pedal", PedalProcessor);
}
