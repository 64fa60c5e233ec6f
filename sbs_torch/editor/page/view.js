// Which times and pitches the roll shows, and where. Lengths are CSS pixels.

import { clamp, state } from "./state.js";

export const KEYS = 46; // the width of the keyboard
export const RULER = 30;
const CLOSEST = 2400; // pixels a second
const [BOTTOM, TOP] = [20, 112];

export const view = { width: 1, height: 1, start: 0, scale: 1, low: 48, high: 72, moved() {} };

export const visible = () => (view.width - KEYS) / view.scale;
export const semitone = () => (view.height - RULER) / (view.high - view.low);
export const xOf = (time) => KEYS + (time - view.start) * view.scale;
export const timeAt = (x) => view.start + (x - KEYS) / view.scale;
export const yOf = (pitch) => RULER + (view.high - pitch) * semitone();
export const pitchAt = (y) => view.high - (y - RULER) / semitone();
export const noteHeight = () => clamp(semitone() * 0.9, 7, 22);

export function scrollTo(start) {
  view.start = clamp(start, 0, Math.max(state.take.seconds - visible(), 0));
  view.moved();
}

export function zoom(factor, about) {
  const x = xOf(about) - KEYS;
  const widest = (view.width - KEYS) / Math.max(state.take.seconds, 1);
  view.scale = clamp(view.scale * factor, Math.min(widest, CLOSEST), CLOSEST);
  scrollTo(about - x / view.scale);
}

export function showPitches(low, high) {
  const range = clamp(high - low, 6, TOP - BOTTOM);
  view.low = clamp((low + high - range) / 2, BOTTOM, TOP - range);
  view.high = view.low + range;
  view.moved();
}

export function zoomPitches(factor, about = (view.low + view.high) / 2) {
  showPitches(about - (about - view.low) / factor, about + (view.high - about) / factor);
}

/** Room for all but the stray ones among these notes. */
export function fitPitches(notes) {
  const pitches = notes.map((note) => note.pitch).sort((a, b) => a - b);
  const strays = Math.floor(pitches.length / 100);
  const [low, high] = [pitches[strays] ?? 55, pitches.at(-1 - strays) ?? 67];
  const margin = Math.max(3, (26 - high + low) / 2);
  showPitches(low - margin, high + margin);
}

export function fit([start, end]) {
  zoom(visible() / (1.1 * (end - start) + 0.2), start);
  scrollTo((start + end - visible()) / 2);
}

/** Scroll only if the span, or the pitch, is near an edge or beyond it. */
export function reveal([start, end], pitch) {
  const margin = visible() / 12;
  if (start < view.start + margin || end > view.start + visible() - margin) {
    scrollTo(start - Math.max((visible() - end + start) / 4, margin));
  }
  if (pitch === undefined) return;
  const shift = pitch - clamp(pitch, view.low + 1.5, view.high - 1.5);
  showPitches(view.low + shift, view.high + shift);
}
