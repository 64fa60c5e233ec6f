// The spectrogram: tiles that are fetched as they come into view, at a level that suits the zoom.

import { bytes } from "./api.js";
import { clamp } from "./state.js";
import { view, visible, xOf, yOf } from "./view.js";

const [KEPT, AT_ONCE] = [96, 2];
const STOPS = [
  [11, 14, 22],
  [17, 23, 46],
  [32, 42, 88],
  [62, 76, 140],
  [122, 136, 200],
];
const PALETTE = new Uint32Array(
  Uint8Array.from({ length: 1024 }, (_, i) => {
    const place = ((i >> 2) / 256) * (STOPS.length - 1);
    const [from, to] = STOPS.slice(Math.floor(place));
    return i % 4 === 3 ? 255 : from[i % 4] + (to[i % 4] - from[i % 4]) * (place % 1);
  }).buffer,
);

export class Tiles {
  #images = new Map(); // the one that was drawn last comes last
  #asked = new Set();
  #waiting = 0;

  constructor(path, take) {
    Object.assign(this, take.tiles, { path, hop: take.hop, seconds: take.seconds });
  }

  get busy() {
    return this.#waiting > 0;
  }

  draw(context) {
    const level = clamp(Math.round(-Math.log2(view.scale * this.hop)), 0, this.levels - 1);
    const length = this.columns * this.hop * 2 ** level;
    const [first, last] = [view.start, view.start + visible()].map((t) => Math.floor(t / length));
    for (let index = first; index <= last; index++) {
      this.#ask(level, index, length);
      for (let up = 0; level + up < this.levels; up++) {
        if (this.#paint(context, level, index, up, length)) break;
      }
    }
    this.#ask(level, last + 1, length);
    this.#ask(level, first - 1, length);
  }

  /** A tile's place, from the tile that is `up` levels coarser. */
  #paint(context, level, index, up, length) {
    const key = `${level + up}/${index >> up}`;
    const image = this.#images.get(key);
    if (!image) return false;
    this.#images.delete(key);
    this.#images.set(key, image);
    const edge = (number) => Math.round(xOf((number - 0.5 / this.columns) * length));
    const [left, top, share] = [edge(index), yOf(this.highest), this.columns / 2 ** up];
    const source = [(index % 2 ** up) * share, 0, share, image.height];
    context.drawImage(image, ...source, left, top, edge(index + 1) - left, yOf(this.lowest) - top);
    return true;
  }

  async #ask(level, index, length) {
    const key = `${level}/${index}`;
    if (index < 0 || index * length > this.seconds) return;
    if (this.#asked.has(key) || this.#waiting >= AT_ONCE) return;
    this.#asked.add(key);
    this.#waiting++;
    try {
      const shades = new Uint8Array(await bytes(`${this.path}/tiles/${key}`));
      const picture = new ImageData(this.columns, shades.length / this.columns);
      const pixels = new Uint32Array(picture.data.buffer);
      for (let i = 0; i < shades.length; i++) pixels[i] = PALETTE[shades[i]];
      this.#images.set(key, await createImageBitmap(picture));
    } catch {
      setTimeout(() => this.#asked.delete(key), 3000); // the polling reports a lost server
    }
    if (this.#images.size > KEPT) {
      const [[oldest, image]] = this.#images;
      image.close();
      this.#images.delete(oldest);
      this.#asked.delete(oldest);
    }
    this.#waiting--;
    view.moved();
  }
}
