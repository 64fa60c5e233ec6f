// The mouse on the roll and on the overview.

import { add, freeSpan, put, resume, split, transpose } from "./actions.js";
import { audition, isPlaying } from "./player.js";
import { inTurn } from "./session.js";
import {
  change,
  clamp,
  extent,
  hasJoint,
  notesOver,
  retimed,
  retuned,
  select,
  selectTo,
  selected,
  state,
} from "./state.js";
import {
  KEYS,
  RULER,
  noteHeight,
  pitchAt,
  scrollTo,
  semitone,
  showPitches,
  timeAt,
  view,
  visible,
  xOf,
  yOf,
  zoom,
  zoomPitches,
} from "./view.js";

const [GRIP, SLACK] = [6, 4]; // pixels: of a note's end, and before a click becomes a drag
const CURSORS = { onset: "w-resize", offset: "e-resize", joint: "col-resize", whole: "grab" };
const [roll, overview] = ["roll", "overview"].map((id) => document.getElementById(id));
let gesture = null; // { move(event), finish(dragged), x, y, dragged }

const onFrame = (seconds) => Math.round(seconds / state.take.hop) * state.take.hop;
const timeOf = (event) => clamp(onFrame(timeAt(event.offsetX)), 0, state.take.seconds);
const ordered = (a, b) => [Math.min(a, b), Math.max(a, b)];

/** The note under the pointer, and which part of it. */
function hit({ offsetX: x, offsetY: y }) {
  if (y < RULER || x < KEYS) return null;
  const outside = (note) => Math.max(xOf(note.onset) - x, x - xOf(note.offset), 0);
  const [note] = notesOver(timeAt(x - GRIP), timeAt(x + GRIP))
    .filter((near) => Math.abs(yOf(near.pitch) - y) <= noteHeight() / 2 + 3)
    .sort((a, b) => outside(a) - outside(b));
  if (!note) return null;
  const [left, right, chosen] = [xOf(note.onset), xOf(note.offset), selected()];
  const grip = Math.min(GRIP, (right - left) / 4);
  const part = x < left + grip ? "onset" : x > right - grip ? "offset" : "whole";
  const inner = hasJoint(chosen) && note === { onset: chosen[1], offset: chosen[0] }[part];
  return { note, part: inner ? "joint" : part };
}

/** A note moves in time or in pitch, whichever the drag has done more of. */
function dragNotes({ note, part }, down) {
  const chosen = selected();
  const old = ["whole", "joint"].includes(part) && chosen.includes(note) ? chosen : [note];
  const from = timeAt(down.offsetX);
  let [notes, semitones] = [old, 0];
  select(old);
  return {
    move(event) {
      const [across, up] = [event.offsetX - down.offsetX, down.offsetY - event.offsetY];
      semitones = 0;
      if (part !== "whole" || Math.abs(across) > Math.abs(up)) {
        notes = retimed(old, part, onFrame(timeAt(event.offsetX) - from));
      } else if (event.altKey) {
        notes = old.map((one) => retuned(one, one.pitch + up / semitone()));
      } else {
        semitones = Math.round(up / semitone());
        notes = old.map((one) => ({
          ...one,
          pitch: one.pitch + semitones,
          midi: one.midi + semitones,
        }));
      }
      change({ preview: { old, notes }, span: extent(notes) });
    },
    finish(dragged) {
      if (dragged) return inTurn(() => (semitones ? transpose(old, semitones) : put(old, notes)));
      select([note], part === "whole" ? timeOf(down) : note.onset);
      audition(state.span);
    },
  };
}

function drawNote(down) {
  const [from, pitch] = [timeOf(down), pitchAt(down.offsetY)];
  let span;
  return {
    move(event) {
      span = ordered(from, timeOf(event));
      const note = {
        onset: span[0],
        offset: span[1],
        pitch,
        midi: Math.round(pitch),
        corrected: true,
      };
      change({ preview: { old: [], notes: [note] } });
    },
    finish: (dragged) => dragged && inTurn(() => add(span, pitch)),
  };
}

function dragPassage(down) {
  const from = timeOf(down);
  change({ span: null, cursor: from });
  return {
    move(event) {
      const span = ordered(from, timeOf(event));
      change({
        span: span[1] > span[0] ? span : null,
        ranged: true,
        anchor: span[0],
        cursor: span[0],
      });
    },
    finish: () => isPlaying() && resume(),
  };
}

function dragPitches(down) {
  const { low, high } = view;
  const by = (event) => (event.offsetY - down.offsetY) / semitone();
  return { move: (event) => showPitches(low + by(event), high + by(event)), finish() {} };
}

function press(event) {
  if (!state.take || event.button !== 0 || state.saving) return;
  const found = hit(event);
  if (found && event.shiftKey) return selectTo(found.note);
  if (found) gesture = dragNotes(found, event);
  else if (event.offsetX < KEYS) gesture = dragPitches(event);
  else gesture = event.shiftKey && event.offsetY > RULER ? drawNote(event) : dragPassage(event);
  Object.assign(gesture, { x: event.offsetX, y: event.offsetY, dragged: false });
  roll.setPointerCapture(event.pointerId);
}

function move(event) {
  if (!state.take) return;
  if (!gesture) {
    roll.style.cursor = CURSORS[hit(event)?.part] ?? "default";
    return;
  }
  gesture.dragged ||= Math.hypot(event.offsetX - gesture.x, event.offsetY - gesture.y) > SLACK;
  if (gesture.dragged) gesture.move(event);
}

function release() {
  if (state.take) gesture?.finish(gesture.dragged);
  gesture = null;
}

export const isDragging = () => gesture !== null;

export function cancelDrag() {
  gesture = null;
  change({ preview: null, span: null });
}

function doubleClick(event) {
  if (!state.take || event.offsetY < RULER || event.offsetX < KEYS) return;
  const [found, time, pitch] = [hit(event), timeOf(event), pitchAt(event.offsetY)];
  if (found) inTurn(() => split(time));
  else if (!notesOver(time, time + 1e-3).length) inTurn(() => add(freeSpan(time), pitch));
}

function wheel(event) {
  event.preventDefault();
  if (!state.take) return;
  const pixels =
    (event.deltaMode ? 30 : 1) *
    (Math.abs(event.deltaX) > Math.abs(event.deltaY) ? event.deltaX : event.deltaY);
  const factor = Math.exp(-clamp(pixels, -40, 40) / 150);
  const zooms = event.ctrlKey || event.metaKey;
  if (event.target === roll && (event.offsetX < KEYS || event.altKey)) {
    if (zooms) zoomPitches(factor, pitchAt(event.offsetY));
    else showPitches(view.low - pixels / semitone() / 2, view.high - pixels / semitone() / 2);
  } else if (zooms) {
    zoom(factor, timeAt(event.offsetX));
  } else {
    scrollTo(view.start + pixels / view.scale);
  }
}

function jump(event) {
  if (!state.take || event.buttons !== 1) return;
  overview.setPointerCapture(event.pointerId);
  scrollTo((event.offsetX / overview.clientWidth) * state.take.seconds - visible() / 2);
}

export function watchPointer() {
  const handlers = {
    pointerdown: press,
    pointermove: move,
    pointerup: release,
    pointercancel: cancelDrag,
  };
  for (const [name, handler] of Object.entries(handlers)) roll.addEventListener(name, handler);
  roll.addEventListener("dblclick", doubleClick);
  for (const canvas of [roll, overview])
    canvas.addEventListener("wheel", wheel, { passive: false });
  for (const name of ["pointerdown", "pointermove"]) overview.addEventListener(name, jump);
}
