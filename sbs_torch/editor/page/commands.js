// Every command once: the keys, the buttons' hints and the page of help are all made from this.

import * as act from "./actions.js";
import { toast } from "./messages.js";
import { play } from "./player.js";
import { learn, open, submit } from "./session.js";
import { change, notesOver, retuned, state } from "./state.js";
import { fit, fitPitches, reveal, view, visible, zoom, zoomPitches } from "./view.js";

const SPEEDS = [1, 0.75, 0.5, 0.25];
const [FINE, COARSE] = [0.01, 0.05]; // seconds

const show = (id) => () => document.getElementById(id).showModal();
const whole = () => [0, state.take.seconds];
const nudge = (part, way) => (key) =>
  act.nudge(part, way * (key.shiftKey ? COARSE : FINE), key.repeat);
const transpose = (semitones) => () => act.withNotes((notes) => act.transpose(notes, semitones));
const alter = (altered) => (key) =>
  act.withNotes((notes) => act.put(notes, notes.map(altered), key.repeat));
const tune = (shift) => alter((note) => retuned(note, note.pitch + shift));
const spell = (shift) => alter((note) => ({ ...note, midi: note.midi + shift }));
const toTake = (way) => () => state.index + way in state.status.takes && open(state.index + way);
const both = (key) => `${key} Shift+${key}`;

function zoomBy(factor) {
  const about = state.span ? (state.span[0] + state.span[1]) / 2 : state.cursor;
  const shown = about >= view.start && about <= view.start + visible();
  zoom(factor, shown ? about : view.start + visible() / 2);
}

function fitSelection() {
  const span = state.span ?? whole();
  fit(span);
  fitPitches(notesOver(view.start, view.start + visible()));
}

function scrollPage(way) {
  const start = view.start + way * 0.75 * visible();
  change({ span: null });
  act.moveCursor(start + visible() / 2);
  reveal([start, start + visible()]);
}

function toggleAudition() {
  change({ audition: !state.audition });
  toast(
    state.audition ? "Notes sound as you reach them." : "Notes no longer sound as you reach them.",
  );
}

/**
 * By section, rows of a text and its commands. A command is [name, keys, run]; the first of its keys
 * is the one that is shown, and "Ctrl" is also ⌘.
 */
export const SECTIONS = {
  Listen: [
    ["Play from the cursor, or pause", ["play", "Space", act.playOrPause]],
    ["Play the selection", ["selection", "P", () => play(act.passage())]],
    ["Loop the selection", ["loop", "L", act.toggleLoop]],
    [
      "Slow down",
      ["speed", "T", () => change({ speed: SPEEDS[SPEEDS.indexOf(state.speed) + 1] ?? 1 })],
    ],
    [
      "Audio, notes, or both",
      ...["voice", "notes", "both"].map((sources, i) => [
        sources,
        `${i + 1}`,
        () => change({ sources }),
      ]),
    ],
    ["Sound each note that is reached", ["audition", "H", toggleAudition]],
  ],
  "Move about": [
    ["Next doubtful note", ["doubtful", "N", () => act.toDoubtful(1)]],
    ["Previous doubtful note", ["doubtfulBefore", "Shift+N", () => act.toDoubtful(-1)]],
    ["Previous, next note", ["before", "←", () => act.step(-1)], ["after", "→", () => act.step(1)]],
    [
      "Select more",
      ["moreBefore", "Shift+←", () => act.extend(-1)],
      ["moreAfter", "Shift+→", () => act.extend(1)],
    ],
    [
      "Select all, nothing",
      ["all", "Ctrl+A", () => change({ span: whole(), ranged: true })],
      ["none", "Esc", () => change({ span: null })],
    ],
    [
      "Move the cursor",
      ["cursorBack", "Alt+← Ctrl+←", () => act.moveCursor(state.cursor - 2 * FINE)],
      ["cursorOn", "Alt+→ Ctrl+→", () => act.moveCursor(state.cursor + 2 * FINE)],
    ],
    ["Back, on by a screen", ["back", "Z", () => scrollPage(-1)], ["on", "X", () => scrollPage(1)]],
    [
      "Start, end of the take",
      ["home", "Home", () => (change({ span: null }), act.moveCursor(0))],
      ["end", "End", () => (change({ span: null }), act.moveCursor(Infinity))],
    ],
    [
      "Zoom out, in, to fit",
      ["zoomOut", "-", () => zoomBy(1 / 1.5)],
      ["zoomIn", "+ =", () => zoomBy(1.5)],
      ["fit", "F", fitSelection],
    ],
    [
      "Zoom the pitches out, in",
      ["pitchesOut", "Shift+V", () => zoomPitches(1 / 1.3)],
      ["pitchesIn", "V", () => zoomPitches(1.3)],
    ],
    [
      "Previous, next take",
      ["takeBefore", "PageUp", toTake(-1)],
      ["takeAfter", "PageDown", toTake(1)],
    ],
  ],
  Correct: [
    ["A semitone up, down", ["up", "↑", transpose(1)], ["down", "↓", transpose(-1)]],
    [
      "An octave",
      ["octaveUp", "Shift+↑", transpose(12)],
      ["octaveDown", "Shift+↓", transpose(-12)],
    ],
    ["Ten cents", ["sharper", "Alt+↑", tune(0.1)], ["flatter", "Alt+↓", tune(-0.1)]],
    [
      "Only the written note",
      ["writtenUp", "Ctrl+↑", spell(1)],
      ["writtenDown", "Ctrl+↓", spell(-1)],
    ],
    [
      "Start earlier, later",
      ["startBack", both("Q"), nudge("onset", -1)],
      ["startOn", both("W"), nudge("onset", 1)],
    ],
    [
      "End earlier, later",
      ["endBack", both("E"), nudge("offset", -1)],
      ["endOn", both("R"), nudge("offset", 1)],
    ],
    [
      "Move earlier, later",
      ["earlier", ", <", nudge("whole", -1)],
      ["later", ". >", nudge("whole", 1)],
    ],
    ["(by 10 ms, or with Shift by 50)"],
    ["Split at the cursor, or as heard", ["split", "S", () => act.split()]],
    ["Join, or join to the next", ["join", "J", () => act.withNotes(act.join)]],
    ["Add at the cursor", ["add", "A", () => act.add()]],
    ["Delete", ["delete", "Del Backspace", () => act.withNotes(act.remove)]],
    [
      "Undo, redo",
      ["undo", "Ctrl+Z", () => submit("undo")],
      ["redo", "Ctrl+Y Ctrl+Shift+Z", () => submit("redo")],
    ],
  ],
  Check: [
    ["Accept the note, and go on", ["accept", "Enter", () => act.withNotes(act.accept)]],
    ["Check the selection, or the view", ["check", "C", act.check]],
    ["Uncheck it", ["uncheck", "U", () => submit("uncheck", act.passage())]],
    ["Give it back to the model", ["release", "G", () => submit("release", act.passage())]],
    ["Redo all that is not yours", ["refresh", "Shift+G", () => submit("refresh", whole())]],
    ["Learn from what is checked", ["learn", "Shift+L", learn]],
    ["Download", ["download", "D", show("downloads")]],
    ["This help", ["help", "?", show("help")]],
  ],
  Mouse: [
    ["Drag a note to move it, or an end to resize it"],
    ["Alt and drag a note to tune it finely"],
    ["Drag across the background to select a passage"],
    ["Shift and drag there, or double-click, to add a note"],
    ["Double-click a note to split it"],
    ["The wheel scrolls, and with Ctrl zooms"],
    ["Over the keyboard, it does so for the pitches"],
  ],
};

export const COMMANDS = new Map(
  Object.values(SECTIONS)
    .flat()
    .flatMap(([text, ...commands]) =>
      commands.map(([name, keys, run]) => [name, { name, text, keys: keys.split(" "), run }]),
    ),
);

const BY_KEY = new Map(
  [...COMMANDS.values()].flatMap((command) => command.keys.map((key) => [key, command])),
);
const SPELLINGS = {
  " ": "Space",
  ArrowLeft: "←",
  ArrowRight: "→",
  ArrowUp: "↑",
  ArrowDown: "↓",
  Escape: "Esc",
  Delete: "Del",
};

export function commandFor({ key = "", ctrlKey, metaKey, altKey, shiftKey }) {
  // Whether a digit or a sign needs Shift depends on the keyboard.
  const shifted = shiftKey && (key.length > 1 || key.toLowerCase() !== key.toUpperCase());
  const name = SPELLINGS[key] ?? (key.length > 1 ? key : key.toUpperCase());
  const parts = [(ctrlKey || metaKey) && "Ctrl", altKey && "Alt", shifted && "Shift", name];
  return BY_KEY.get(parts.filter(Boolean).join("+"));
}
