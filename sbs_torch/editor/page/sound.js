// A take's sound, block by block: its samples, slowed without a change of pitch, and its notes.

import { bytes } from "./api.js";
import { notesOver, state } from "./state.js";

const KEPT = 40; // chunks
const SEEK = 0.008; // seconds either way, in which a grain that fits the one before is sought

export class Samples {
  #chunks = new Map(); // null while one is on its way

  constructor(path, take) {
    this.path = path;
    this.size = take.chunkSeconds * take.rate;
  }

  /** `length` samples, or null until they have come. */
  read(first, length) {
    const [low, high] = [first, first + length].map((i) => Math.max(Math.floor(i / this.size), 0));
    for (let index = low; index <= high + 1; index++) this.#ask(index);
    if (!this.#chunks.get(low) || !this.#chunks.get(high)) return null;
    const samples = new Float32Array(length);
    for (let i = Math.max(-first, 0); i < length; i++) {
      const chunk = this.#chunks.get(Math.floor((first + i) / this.size));
      samples[i] = (chunk[(first + i) % this.size] ?? 0) / 32768;
    }
    return samples;
  }

  async #ask(index) {
    if (this.#chunks.has(index)) return;
    this.#chunks.set(index, null);
    if (this.#chunks.size > KEPT) this.#chunks.delete(this.#chunks.keys().next().value);
    try {
      this.#chunks.set(index, new Int16Array(await bytes(`${this.path}/sound/${index}`)));
    } catch {
      setTimeout(() => this.#chunks.delete(index), 3000); // the polling reports a lost server
    }
  }
}

/** Plays from `start` to `end`. It slows the voice by overlapping grains that are in phase. */
export class Renderer {
  #next = null; // the sample at which the last grain would go on
  #phases = { note: 0, line: 0 };
  #hum = { level: 0, pitch: 60 };

  constructor(take, rate, start, end) {
    Object.assign(this, { take, rate, start, end, time: start });
  }

  /** The next block, or null if its samples have not come. */
  render(length) {
    const { speed, sources } = state;
    const step = speed / this.rate;
    length = Math.max(Math.min(length, Math.ceil((this.end - this.time) / step)), 1);
    const block = this.take.samples ? this.#voice(length, speed) : this.#line(length, step);
    if (!block) return null;
    if (sources === "notes") block.fill(0);
    if (sources !== "voice") this.#addNotes(block, step);
    for (let i = 0; i < length; i++) {
      const time = this.time + i * step;
      block[i] *= Math.max(Math.min(1, (time - this.start) / 0.004, (this.end - time) / 0.004), 0);
    }
    this.time += length * step;
    return block;
  }

  #voice(length, speed) {
    const [place, reach] = [Math.round(this.time * this.rate), Math.round(SEEK * this.rate)];
    const wide = this.take.samples.read(place - reach, length + 2 * reach);
    const going = this.take.samples.read(this.#next ?? place, length);
    if (!wide || !going) return null;
    const stride = Math.ceil(this.rate / 12000);
    let [best, most] = [reach, 0];
    for (let lag = 0; speed < 1 && lag <= 2 * reach; lag += stride) {
      let [match, energy] = [0, 1e-9];
      for (let i = 0; i < length; i += stride) {
        match += going[i] * wide[lag + i];
        energy += wide[lag + i] ** 2;
      }
      if (match / Math.sqrt(energy) > most) [best, most] = [lag, match / Math.sqrt(energy)];
    }
    this.#next = place - reach + best + length;
    return going.map((sample, i) => sample + ((wide[best + i] - sample) * i) / length);
  }

  /** An F0 table has no sound, so it is hummed. */
  #line(length, step) {
    const hum = this.#hum;
    return Float32Array.from({ length }, (_, i) => {
      const pitch = this.take.pitch[Math.round((this.time + i * step) / this.take.hop)];
      hum.pitch = pitch || hum.pitch;
      hum.level += ((pitch ? 0.25 : 0) - hum.level) * (200 / this.rate);
      const phase = this.#advance("line", hum.pitch);
      return hum.level * (Math.sin(phase) + 0.4 * Math.sin(2 * phase));
    });
  }

  #addNotes(block, step) {
    for (const note of notesOver(this.time, this.time + block.length * step)) {
      const first = Math.max(Math.ceil((note.onset - this.time) / step), 0);
      const stop = Math.min((note.offset - this.time) / step, block.length);
      for (let i = first; i < stop; i++) {
        const time = this.time + i * step;
        const age = time - note.onset;
        const edge = Math.min(1, age / 0.003, (note.offset - time) / 0.008);
        const [phase, struck] = [this.#advance("note", note.pitch), Math.exp(-age / 0.08)];
        const partials = (0.3 + 0.3 * struck) * (Math.sin(2 * phase) + 0.7 * Math.sin(3 * phase));
        block[i] += edge * (0.09 + 0.06 * struck) * (Math.sin(phase) + partials);
      }
    }
  }

  #advance(name, pitch) {
    const hertz = 440 * 2 ** ((pitch - 69) / 12);
    return (this.#phases[name] += (2 * Math.PI * hertz) / this.rate);
  }
}
