// Paints the roll and the overview. Only what is in view is touched, so length costs nothing.

import { isPlaying, playhead } from "./player.js";
import {
  DOUBTFUL,
  clamp,
  clock,
  isDoubtful,
  noteName,
  notesOver,
  selected,
  state,
} from "./state.js";
import { KEYS, RULER, noteHeight, scrollTo, semitone, view, visible, xOf, yOf } from "./view.js";

const [roll, overview, time] = ["roll", "overview", "clock"].map((id) =>
  document.getElementById(id),
);
const style = getComputedStyle(document.body);
const ink = (name) => style.getPropertyValue(`--${name}`).trim();
const [GROUND, PANEL, LINE, FAINT] = ["ground", "panel", "line", "faint"].map(ink);
const [CHECKED, CORRECTED] = ["checked", "corrected"].map(ink);
const FAMILY = style.fontFamily;
const SCALE = [
  [0.35, "wrong"],
  [DOUBTFUL - 0.02, "doubt"],
  [DOUBTFUL + 0.02, "likely"],
  [0.9, "sure"],
];
const SHADES = Array.from({ length: 101 }, (_, percent) => shade(percent / 100));
const STEPS = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800];
const GLOW = 1600; // milliseconds for which a mended note is ringed
const BLACK_KEYS = [1, 3, 6, 8, 10];
let pending = false;
let watched = null; // the start of the view, if the playhead was in it
let miniature = { draft: null };

function shade(confidence) {
  const [[from, first], [to, second]] = SCALE.slice(
    SCALE.slice(1, -1).filter(([at]) => at <= confidence).length,
  );
  const share = clamp((confidence - from) / (to - from), 0, 1);
  const channel = (name, at) => parseInt(ink(name).slice(at, at + 2), 16);
  const mixed = (at) => Math.round(channel(first, at) * (1 - share) + channel(second, at) * share);
  return `rgb(${[1, 3, 5].map(mixed)})`;
}

function colour(note) {
  if (note.checked) return CHECKED;
  return note.corrected ? CORRECTED : SHADES[Math.round(100 * note.confidence)];
}

export function redraw() {
  if (pending) return;
  pending = true;
  requestAnimationFrame(() => {
    pending = false;
    if (state.take) paint();
  });
}

function paint() {
  const head = playhead();
  follow(head);
  const context = surface(roll);
  state.take.spectrogram?.draw(context);
  grid(context);
  passages(context);
  const names = notes(context);
  contour(context);
  for (const name of names) label(context, ...name, true);
  ruler(context);
  marker(context, state.cursor, "#ffffff80");
  if (head !== null) marker(context, head, "#fff");
  keyboard(context);
  whole(surface(overview), head);
  time.textContent = clock(isPlaying() ? head : state.cursor, 2);
  if (head !== null || performance.now() < state.mended.at + GLOW) redraw();
}

/** Turn the page when the playhead leaves it, but not when the user has scrolled away from that. */
function follow(head) {
  const shown = () => isPlaying() && head >= view.start && head <= view.start + visible();
  if (isPlaying() && !shown() && watched === view.start) scrollTo(head - visible() / 20);
  watched = shown() ? view.start : null;
}

/** The canvas, cleared, at the screen's own resolution. */
function surface(canvas) {
  const size = [canvas.clientWidth, canvas.clientHeight];
  const [width, height] = size.map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d", { alpha: false });
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.textBaseline = "middle";
  box(context, GROUND, 0, 0, ...size);
  return context;
}

function box(context, fill, ...place) {
  context.fillStyle = fill;
  context.fillRect(...place);
}

function band(context, fill, [start, end], top, height) {
  const [left, right] = [start, end].map((t) => clamp(Math.round(xOf(t)), -1, view.width + 1));
  if (right > left) box(context, fill, left, top, right - left, height);
}

function label(context, fill, font, text, x, y, haloed = false) {
  Object.assign(context, { fillStyle: fill, font: `${font} ${FAMILY}` });
  Object.assign(context, { strokeStyle: `${GROUND}c0`, lineWidth: 3 });
  if (haloed) context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

function* semitones() {
  for (let midi = Math.floor(view.low); midi <= Math.ceil(view.high); midi++) yield midi;
}

function grid(context) {
  for (const midi of semitones()) {
    const y = Math.round(yOf(midi - 0.5));
    if (midi % 12 === 0) box(context, "#ffffff1c", 0, y, view.width, 1);
    else if (semitone() > 9) box(context, "#ffffff08", 0, y, view.width, 1);
  }
  for (const beat of view.scale > 20 ? state.take.beats : []) {
    const x = Math.round(xOf(beat));
    if (x > KEYS && x < view.width) box(context, "#ffffff14", x, RULER, 1, view.height);
  }
}

function passages(context) {
  for (const span of state.draft.checked) band(context, `${CHECKED}0e`, span, RULER, view.height);
  if (state.span)
    band(context, state.ranged ? "#ffffff1a" : "#ffffff0b", state.span, 0, view.height);
}

/** Returns their labels, which go over the F0. */
function notes(context) {
  const names = [];
  const { preview, mended } = state;
  const chosen = new Set(preview?.notes ?? selected());
  const shown = notesOver(view.start, view.start + visible()).filter(
    (n) => !preview?.old.includes(n),
  );
  const [height, glow] = [noteHeight(), 1 - (performance.now() - mended.at) / GLOW];
  const outline = (stroke, width, alpha, [x, y, w, h], grown) => {
    Object.assign(context, { strokeStyle: stroke, lineWidth: width, globalAlpha: alpha });
    context.beginPath();
    context.roundRect(x - grown, y - grown, w + 2 * grown, h + 2 * grown, 4 + grown);
    context.stroke();
  };
  for (const note of [...shown, ...(preview?.notes ?? [])]) {
    const [left, fill] = [Math.round(xOf(note.onset)), colour(note)];
    const width = Math.max(Math.round(xOf(note.offset)) - left - 1, 1);
    const place = [
      left + 0.5,
      Math.round(yOf(note.pitch) - height / 2) + 0.5,
      width,
      Math.round(height),
    ];
    if (view.scale < 25) {
      box(context, chosen.has(note) ? "#fff" : fill, left, yOf(note.pitch) - 2, width, 4);
      continue;
    }
    outline(fill, 1, 1, place, 0);
    Object.assign(context, { fillStyle: fill, globalAlpha: chosen.has(note) ? 0.7 : 0.5 });
    context.fill();
    if (chosen.has(note)) outline("#fff", 2, 1, place, 1.5);
    if (glow > 0 && mended.notes.has(note)) outline(fill, 2, glow, place, 3 + 5 * (1 - glow));
    context.globalAlpha = 1;
    const name = width > 16 || chosen.has(note) ? noteName(note.midi) : "";
    const text = `${name} ${isDoubtful(note) ? "?" : ""}`.trim();
    if (text) names.push([fill, "600 11px", text, left + 2, place[1] - 9]);
  }
  return names;
}

function contour(context) {
  const { pitch, hop } = state.take;
  const stride = Math.ceil(1 / (view.scale * hop));
  const first = Math.floor(view.start / hop / stride) * stride;
  const last = Math.min((view.start + visible()) / hop + stride, pitch.length - 1);
  context.beginPath();
  for (let frame = first; frame <= last; frame += stride) {
    if (Number.isNaN(pitch[frame])) continue;
    const joined = frame > first && Math.abs(pitch[frame] - pitch[frame - stride]) < 4;
    context[joined ? "lineTo" : "moveTo"](xOf(frame * hop), yOf(pitch[frame]));
  }
  const close = view.scale >= 25;
  Object.assign(context, { lineJoin: "bevel", lineWidth: close ? 1.5 : 1 });
  context.strokeStyle = close ? "#ffffffe0" : "#ffffff50";
  context.stroke();
}

function ruler(context) {
  box(context, PANEL, 0, 0, view.width, RULER);
  if (state.span) band(context, state.loop ? "#5cb8ff40" : "#ffffff14", state.span, 0, RULER);
  box(context, LINE, 0, RULER - 1, view.width, 1);
  for (const span of state.draft.rests) band(context, CORRECTED, span, RULER - 3, 3);
  for (const span of state.draft.checked) band(context, CHECKED, span, RULER - 4, 4);
  const step = STEPS.find((seconds) => seconds * view.scale > 75) ?? 3600;
  for (let tick = Math.floor(view.start / step); xOf(tick * step) < view.width; tick++) {
    const x = Math.round(xOf(tick * step));
    box(context, LINE, x, 7, 1, RULER - 12);
    label(context, FAINT, "11px", clock(tick * step, step < 0.1 ? 2 : Number(step < 1)), x + 5, 14);
  }
}

function marker(context, seconds, fill) {
  const x = Math.round(xOf(seconds));
  box(context, fill, x, 6, 1, view.height);
  context.beginPath();
  for (const [across, down] of [
    [-4.5, 0],
    [5.5, 0],
    [0.5, 7],
  ])
    context.lineTo(x + across, down);
  context.fill();
}

function keyboard(context) {
  const lit = new Set((state.preview?.notes ?? selected()).map((note) => note.midi));
  box(context, PANEL, 0, 0, KEYS, view.height);
  for (const midi of semitones()) {
    const [top, black] = [Math.round(yOf(midi + 0.5)), BLACK_KEYS.includes(midi % 12)];
    const fill = lit.has(midi) ? "#34507a" : black ? GROUND : "#20283a";
    box(context, fill, 0, top, KEYS - 1, Math.max(Math.round(yOf(midi - 0.5)) - top - 1, 1));
    if (midi % 12 === 0 || (semitone() > 13 && (!black || lit.has(midi)))) {
      const strong = lit.has(midi) || midi % 12 === 0;
      label(context, strong ? "#fff" : FAINT, "10px", noteName(midi), 12, yOf(midi));
    }
  }
  box(context, PANEL, 0, 0, KEYS, RULER);
  box(context, LINE, KEYS - 1, 0, 1, view.height);
}

/** The overview. Its notes are painted once for each draft. */
function whole(context, head) {
  const [{ draft, take }, width, height] = [state, overview.clientWidth, overview.clientHeight];
  const x = (seconds) => (seconds / take.seconds) * width;
  if (miniature.draft !== draft || miniature.canvas.width !== overview.width) {
    miniature = { draft, canvas: new OffscreenCanvas(overview.width, overview.height) };
    const small = miniature.canvas.getContext("2d");
    small.scale(devicePixelRatio, devicePixelRatio);
    const pitches = draft.notes.map((note) => note.pitch);
    const low = pitches.reduce((a, b) => Math.min(a, b), 127);
    const range = pitches.reduce((a, b) => Math.max(a, b), low + 1) - low;
    for (const [start, end] of draft.checked)
      box(small, `${CHECKED}24`, x(start), 0, x(end - start), height);
    for (const note of draft.notes) {
      const y = height - 10 - ((note.pitch - low) / range) * (height - 18);
      box(small, colour(note), x(note.onset), y, Math.max(x(note.offset - note.onset) - 1, 1), 3);
    }
  }
  context.drawImage(miniature.canvas, 0, 0, width, height);
  const [left, right] = [x(view.start), x(view.start + visible())];
  box(context, `${GROUND}48`, 0, 0, left, height);
  box(context, `${GROUND}48`, right, 0, width, height);
  Object.assign(context, { strokeStyle: "#ffffff70", lineWidth: 1 });
  context.strokeRect(
    Math.round(left) + 0.5,
    0.5,
    Math.round(Math.min(right, width) - left) - 1,
    height - 2,
  );
  box(context, "#fff", Math.round(x(head ?? state.cursor)), 0, 1, height);
}
