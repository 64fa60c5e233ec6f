// What the page knows, and the questions that the other modules ask of it. Times are seconds.

export const DOUBTFUL = 0.7; // the confidence under which a note is worth hearing
export const TOUCHING = 1e-5;

export const state = {
  status: null, // the list of takes, and how learning is going
  index: 0,
  take: null, // the open take, once it has been heard
  draft: null, // its notes, rests and checked passages, as last saved
  span: null, // [start, end]: the notes that have their middle in it are selected
  ranged: false, // whether the span is a passage, and not just the extent of its notes
  anchor: 0, // the time from which Shift extends the selection
  cursor: 0,
  preview: null, // { old, notes } while notes are dragged or drawn
  mended: { notes: new Set(), at: 0 }, // what the last edit changed besides its own notes
  saving: 0,
  lost: false, // whether the last edit could not be saved
  sources: "both",
  speed: 1,
  loop: false,
  audition: true,
};

const listeners = [];

export function onChange(listener) {
  listeners.push(listener);
}

export function change(fields = {}) {
  Object.assign(state, fields);
  for (const listener of listeners) listener();
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
export const middle = (note) => (note.onset + note.offset) / 2;
export const extent = (notes) => [notes[0].onset, notes.at(-1).offset];
export const isHeld = (note) => note.corrected || note.checked;
export const isDoubtful = (note) => !isHeld(note) && note.confidence < DOUBTFUL;

/** The server's draft, with each note as an object. */
export function parseDraft(draft) {
  let passage = 0;
  const notes = draft.notes.map(([onset, offset, pitch, midi, confidence, corrected], index) => {
    const centre = (onset + offset) / 2;
    while (draft.checked[passage]?.[1] < centre) passage++;
    const checked = draft.checked[passage]?.[0] <= centre;
    return { index, onset, offset, pitch, midi, confidence, corrected, checked };
  });
  return { ...draft, notes };
}

/** The index of the first note that ends after `time`. */
export function noteAfter(time) {
  const { notes } = state.draft;
  let [low, high] = [0, notes.length];
  while (low < high) {
    const half = (low + high) >> 1;
    if (notes[half].offset > time) high = half;
    else low = half + 1;
  }
  return low;
}

export function notesOver(start, end) {
  return state.draft.notes.slice(noteAfter(start), noteAfter(end) + 1).filter((n) => n.onset < end);
}

export function selected() {
  if (!state.draft || !state.span) return [];
  const [start, end] = state.span;
  return notesOver(start, end).filter((note) => start <= middle(note) && middle(note) <= end);
}

export function select(notes, cursor = notes[0].onset) {
  change({ span: extent(notes), ranged: false, anchor: middle(notes[0]), cursor });
}

/** Select every note from the anchor's to this one. */
export function selectTo(note) {
  const first = state.span ? (state.draft.notes[noteAfter(state.anchor)] ?? note) : note;
  const span = [Math.min(first.onset, note.onset), Math.max(first.offset, note.offset)];
  change({ span, ranged: false, anchor: middle(first), cursor: span[0] });
}

/** How far the notes may reach, short of the held notes around them. */
export function room(notes) {
  const all = state.draft.notes;
  const before = all.findLast((note) => note.index < notes[0].index && isHeld(note));
  const after = all.find((note) => note.index > notes.at(-1).index && isHeld(note));
  return [before?.offset ?? 0, after?.onset ?? Math.max(state.take.seconds, notes.at(-1).offset)];
}

/**
 * The notes with one `part` later by `shift`, as far as they can go: their "onset", their "offset",
 * the "whole" of them, or the "joint" between the first two.
 */
export function retimed(notes, part, shift) {
  const [[low, high], least] = [room(notes), state.take.shortest];
  const moved = notes.map((note) => ({ ...note }));
  const [first, second, last] = [moved[0], moved[1], moved.at(-1)];
  if (part === "onset") first.onset = clamp(first.onset + shift, low, first.offset - least);
  if (part === "offset") last.offset = clamp(last.offset + shift, last.onset + least, high);
  if (part === "joint") {
    second.onset = clamp(second.onset + shift, first.onset + least, second.offset - least);
    first.offset = second.onset;
  }
  if (part === "whole") {
    const by = clamp(shift, low - first.onset, high - last.offset);
    for (const note of moved) [note.onset, note.offset] = [note.onset + by, note.offset + by];
  }
  return moved;
}

export const hasJoint = (notes) =>
  notes.length === 2 && notes[1].onset - notes[0].offset < TOUCHING;

/** The note at another sung pitch. It is written anew once it has left its semitone behind. */
export function retuned(note, pitch) {
  const away = Math.abs(pitch - note.midi) > Math.max(0.5, Math.abs(note.pitch - note.midi));
  return { ...note, pitch, midi: away ? note.midi + Math.round(pitch - note.midi) : note.midi };
}

const NAMES = ["C", "C♯", "D", "E♭", "E", "F", "F♯", "G", "A♭", "A", "B♭", "B"];

export const noteName = (midi) => NAMES[((midi % 12) + 12) % 12] + (Math.floor(midi / 12) - 1);

export function clock(seconds, digits = 0) {
  const rounded = Number(seconds.toFixed(digits));
  const rest = (rounded % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0");
  return `${Math.floor(rounded / 60)}:${rest}`;
}

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
