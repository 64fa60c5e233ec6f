// What the keys, the buttons and the mouse do to the notes.

import { toast } from "./messages.js";
import { audition, isPlaying, play, playhead, stop } from "./player.js";
import { submit } from "./session.js";
import {
  TOUCHING,
  change,
  clamp,
  extent,
  hasJoint,
  isDoubtful,
  isHeld,
  middle,
  noteAfter,
  retimed,
  select,
  selectTo,
  selected,
  state,
} from "./state.js";
import { reveal, view, visible } from "./view.js";

const CONTEXT = 0.35; // seconds that are played on either side of a doubtful note
const NEW_NOTE = 0.25; // seconds

const inView = () => [view.start, Math.min(view.start + visible(), state.take.seconds)];
const padded = ([start, end]) => [start - CONTEXT, end + CONTEXT];
const isSame = (a, b) =>
  ["onset", "offset", "pitch", "midi"].every((x) => Math.abs(a[x] - b[x]) < TOUCHING);

/** The selected passage or notes; with none, all that is in view. */
export const passage = () => state.span ?? inView();

/** Do something to the selected notes, if there are any. */
export function withNotes(action) {
  const notes = selected();
  return notes.length ? action(notes) : toast("Select a note first: click it, or press → or N.");
}

function goTo(note, heard = extent([note])) {
  select([note]);
  reveal(state.span, note.pitch);
  if (state.loop && isPlaying()) resume();
  else audition(heard);
}

function neighbour(direction) {
  const [{ notes }, chosen] = [state.draft, selected()];
  if (chosen.length) return notes[direction > 0 ? chosen.at(-1).index + 1 : chosen[0].index - 1];
  return notes[noteAfter(state.cursor) - (direction < 0)];
}

export function step(direction) {
  const note = neighbour(direction);
  if (note) goTo(note);
}

export function extend(direction) {
  const chosen = selected();
  if (!chosen.length) return step(direction);
  const free = chosen[0].offset <= state.anchor ? chosen[0] : chosen.at(-1);
  const note = state.draft.notes[free.index + direction];
  if (!note) return;
  selectTo(note);
  reveal(extent([note]), note.pitch);
}

/** It wraps around. With no doubtful note left, it goes to the least sure of the others. */
export function toDoubtful(direction) {
  const { notes } = state.draft;
  const doubtful = notes.filter(isDoubtful);
  const from = neighbour(direction)?.index ?? direction * Infinity;
  let note =
    direction > 0
      ? (doubtful.find(({ index }) => index >= from) ?? doubtful[0])
      : (doubtful.findLast(({ index }) => index <= from) ?? doubtful.at(-1));
  if (!note) {
    [note] = notes.filter((one) => !isHeld(one)).sort((a, b) => a.confidence - b.confidence);
    toast(
      note ? "No doubtful note is left. This is the least sure." : "Every note is set or checked.",
    );
  }
  if (note) goTo(note, padded(extent([note])));
}

export function moveCursor(time) {
  change({ cursor: clamp(time, 0, state.take.seconds) });
  reveal([state.cursor, state.cursor]);
}

export function resume() {
  if (state.loop)
    return play(state.span && !state.ranged ? padded(state.span) : passage(), { loop: true });
  const start = state.cursor < state.take.seconds - 0.05 ? state.cursor : 0;
  reveal([start, start]);
  play([start, state.take.seconds]);
}

export function playOrPause() {
  if (!isPlaying()) return resume();
  if (!state.loop) Object.assign(state, { cursor: playhead(), span: null });
  stop();
}

export function toggleLoop() {
  if (state.loop && isPlaying()) stop();
  change({ loop: !state.loop });
  if (state.loop) resume();
}

/** `notes` in the place of `old`. An edit that `continues` is undone with the one before. */
export async function put(old, notes, continues = false) {
  if (notes.every((note, i) => isSame(note, old[i]))) return change({ preview: null });
  const rows = notes.map(({ onset, offset, pitch, midi }) => [onset, offset, pitch, midi]);
  await submit("put", extent(old), { notes: rows, continues });
  settle(extent(notes), notes[0].pitch, continues);
}

function settle(span, pitch, quietly) {
  change({ span, ranged: false, anchor: span[0] + TOUCHING, cursor: span[0] });
  if (pitch < view.low || pitch > view.high) reveal(span, pitch);
  if (!quietly) audition(span);
}

export function nudge(part, shift, continues) {
  return withNotes((notes) => {
    const moved = retimed(notes, part !== "whole" && hasJoint(notes) ? "joint" : part, shift);
    if (moved.every((note, i) => isSame(note, notes[i]))) {
      toast("It can go no further. To move the edge between two of your notes, select both.");
    }
    return put(notes, moved, continues);
  });
}

export async function transpose(notes, semitones) {
  await submit("transpose", extent(notes), { semitones });
  settle(extent(notes), notes[0].pitch + semitones);
}

/** At `time` if a note is there, and otherwise where the selected one most likely has an onset. */
export async function split(time = state.cursor) {
  const under = state.draft.notes[noteAfter(time)];
  const chosen = selected();
  const exact = under?.onset < time - TOUCHING && (!chosen.length || chosen.includes(under));
  const cut = async ([note]) => {
    await submit("split", extent([note]), { time: exact ? time : null });
    select([state.draft.notes[noteAfter(note.onset + TOUCHING) + 1]]);
    audition(extent([note]));
  };
  return exact ? cut([under]) : withNotes(cut);
}

export async function join(notes) {
  await submit("join", extent(notes));
  goTo(state.draft.notes[noteAfter(middle(notes[0]))]);
}

/** The start of the silence at or after `time`, for as long as the voice goes on there. */
export function freeSpan(time) {
  const [{ notes }, { pitch, hop, seconds, shortest }] = [state.draft, state.take];
  let next = noteAfter(time);
  while (notes[next]?.onset < time + 2 * shortest) time = notes[next++].offset;
  let end = time;
  while (Math.abs(pitch[Math.round(end / hop)] - pitch[Math.round(time / hop)]) < 1.5) end += hop;
  end = end - time < 0.1 ? time + NEW_NOTE : end;
  return [time, Math.min(end, notes[next]?.onset ?? seconds)];
}

export async function add(
  span = state.ranged && state.span ? state.span : freeSpan(state.cursor),
  pitch = null,
) {
  await submit("add", span, { pitch });
  goTo(state.draft.notes[noteAfter((span[0] + span[1]) / 2)]);
}

export async function remove(notes) {
  await submit("delete", extent(notes));
  change({ span: null, cursor: notes[0].onset });
}

export async function accept(notes) {
  await (state.ranged ? submit("check", state.span) : submit("accept", extent(notes)));
  step(1);
}

export async function check() {
  const [whole, span] = [!state.span, passage()];
  await submit("check", span);
  if (whole && span[1] < state.take.seconds) moveCursor(span[1]);
}
