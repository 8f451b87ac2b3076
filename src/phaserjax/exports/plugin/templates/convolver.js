/** An FFT in place, of a length that is a power of two. */
class Transform {
  constructor(length) {
    const turn = (wave) =>
      Float64Array.from({ length: length / 2 }, (_, k) => wave((-2 * Math.PI * k) / length));
    this.cos = turn(Math.cos);
    this.sin = turn(Math.sin);
    this.re = new Float64Array(length);
    this.im = new Float64Array(length);
  }

  run() {
    const { re, im, cos, sin } = this, length = re.length;
    for (let i = 1, j = 0; i < length; i++) {
      let bit = length >> 1;
      for (; j & bit; bit >>= 1) j ^= bit;
      j ^= bit;
      if (i < j) {
        const a = re[i], b = im[i];
        re[i] = re[j], im[i] = im[j], re[j] = a, im[j] = b;
      }
    }
    for (let half = 1, stride = length >> 1; half < length; half *= 2, stride >>= 1) {
      for (let k = 0; k < half; k++) {
        const c = cos[k * stride], s = sin[k * stride];
        for (let i = k, j = k + half; i < length; i += 2 * half, j += 2 * half) {
          const a = c * re[j] - s * im[j], b = c * im[j] + s * re[j];
          re[j] = re[i] - a, im[j] = im[i] - b, re[i] += a, im[i] += b;
        }
      }
    }
  }

  /** Of real samples with zeros after them: half the bins' real parts, then their imaginary ones. */
  spectrumOf(samples, spectrum) {
    const { re, im } = this, bins = re.length / 2 + 1;
    re.fill(0).set(samples);
    im.fill(0);
    this.run();
    for (let k = 0; k < bins; k++) spectrum[k] = re[k], spectrum[bins + k] = im[k];
    return spectrum;
  }
}

/** Taps, of which the first `size` are summed directly and the rest by FFT, with no latency. */
class Filter {
  constructor(size, taps) {
    this.size = size;
    this.firstTap = taps[0];
    this.head = Float64Array.from(taps.slice(1, size));
    this.transform = new Transform(2 * size);
    this.spectra = [];
    for (let first = size; first < taps.length; first += size) {
      const spectrum = new Float32Array(2 * size + 2);
      this.spectra.push(this.transform.spectrumOf(taps.slice(first, first + size), spectrum));
    }
  }
}

class Convolver {
  constructor(filter) {
    this.filter = filter;
    this.recent = new Float64Array(2 * filter.size);
    this.tail = new Float64Array(filter.size);
    this.spectra = filter.spectra.map((own) => new Float32Array(own.length));
    this.place = this.newest = 0;
  }

  clear() {
    for (const array of [this.recent, this.tail, ...this.spectra]) array.fill(0);
    this.place = 0;
  }

  /** Takes a sample, and gives the next output less what its own input will add to it. */
  next(x) {
    const { recent } = this, { size, head } = this.filter;
    recent[size + this.place] = x;
    if (++this.place === size) {
      if (this.spectra.length) this.workOutTail();
      recent.copyWithin(0, size);
      this.place = 0;
    }
    let total = this.tail[this.place];
    for (let k = 0, n = size + this.place - 1; k < head.length; k++, n--) total += head[k] * recent[n];
    return total;
  }

  workOutTail() {
    const { size, spectra, transform } = this.filter, { re, im } = transform, bins = size + 1;
    this.newest = (this.newest || spectra.length) - 1;
    transform.spectrumOf(this.recent, this.spectra[this.newest]);
    re.fill(0), im.fill(0);
    for (let i = 0; i < spectra.length; i++) {
      const a = spectra[i], b = this.spectra[(this.newest + i) % spectra.length];
      for (let k = 0; k < bins; k++) {
        re[k] += a[k] * b[k] - a[bins + k] * b[bins + k];
        im[k] += a[k] * b[bins + k] + a[bins + k] * b[k];
      }
    }
    for (let k = 1; k < size; k++) re[2 * size - k] = re[k], im[2 * size - k] = im[k], im[k] = -im[k];
    transform.run();
    for (let n = 0; n < size; n++) this.tail[n] = re[size + n] / (2 * size);
  }
}
