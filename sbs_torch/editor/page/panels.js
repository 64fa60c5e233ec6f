// Everything around the roll. Text from outside only ever goes into textContent.

import { put } from "./actions.js";
import { COMMANDS, SECTIONS } from "./commands.js";
import { isPlaying } from "./player.js";
import { download, inTurn, open } from "./session.js";
import { clock, count, isDoubtful, noteName, retuned, selected, state } from "./state.js";

const FORMATS = [
  ["csv", "Table of notes", ".notes.csv"],
  ["midi", "MIDI", ".mid"],
  ["bends", "MIDI with pitch bends", ".mid"],
  ["musicxml", "Score", ".musicxml"],
  ["svg", "Engraved score", ".svg"],
  ["textgrid", "Praat TextGrid", ".TextGrid"],
  ["audacity", "Audacity labels", ".labels.txt"],
  ["jams", "JAMS", ".jams"],
  ["f0", "Table of F0", ".f0.csv"],
  ["plot", "Picture", ".png"],
];
const DIGITS = { onset: 2, offset: 2, pitch: 2, midi: 0 };

const byId = (id) => document.getElementById(id);
const buttons = [...document.querySelectorAll("[data-command]")];
const inputs = [...document.querySelectorAll("#fields input")];

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function buildPanels(run) {
  for (const button of buttons) {
    const command = COMMANDS.get(button.dataset.command);
    button.title = `${command.text} (${command.keys[0]})`;
    if ("key" in button.dataset) button.append(element("kbd", command.keys[0]));
    button.addEventListener("click", () => run(command, {}));
  }
  // A click leaves the focus where it was, so that Space and Enter stay the editor's.
  document.addEventListener("mousedown", (event) => {
    if (event.target.closest("button")) event.preventDefault();
  });
  // A typed value goes to its own note, before the click can select another.
  const leave = ({ target }) => inputs.forEach((input) => input !== target && input.blur());
  document.addEventListener("pointerdown", leave, { capture: true });
  for (const input of inputs) buildField(input);
  for (const dialog of document.querySelectorAll("dialog")) {
    dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());
  }
  buildHelp();
  buildDownloads();
}

function buildField(input) {
  input.addEventListener("keydown", ({ key }) => {
    if (key === "Escape") input.value = input.defaultValue;
    if (key === "Escape" || key === "Enter") input.blur();
  });
  input.addEventListener("blur", () => {
    const [[note], value] = [selected(), input.valueAsNumber];
    if (!note || input.value === input.defaultValue || Number.isNaN(value)) return showSelection();
    const altered =
      input.name === "pitch" ? retuned(note, value) : { ...note, [input.name]: value };
    inTurn(() => put([note], [altered]));
  });
}

function buildHelp() {
  const row = ([text, ...commands]) =>
    element(
      "p",
      element("span", text),
      ...commands.map(([name]) => element("kbd", COMMANDS.get(name).keys[0])),
    );
  const sections = Object.entries(SECTIONS).map(([title, rows]) =>
    element("section", element("h2", title), ...rows.map(row)),
  );
  byId("help").lastElementChild.append(...sections);
}

function buildDownloads() {
  const dialog = byId("downloads");
  const choices = FORMATS.map(([kind, text, ending], i) => {
    const button = element(
      "button",
      element("kbd", `${(i + 1) % 10}`),
      text,
      element("small", ending),
    );
    button.dataset.format = kind;
    button.addEventListener("click", () => (dialog.close(), download(kind)));
    return button;
  });
  dialog.lastElementChild.append(...choices);
  dialog.addEventListener("keydown", (event) => {
    const way = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (way) choices.at((choices.indexOf(document.activeElement) + way) % choices.length).focus();
    if (/^\d$/.test(event.key)) choices.at(event.key - 1).click();
    event.stopPropagation();
  });
}

export function updatePanels() {
  if (!state.status) return;
  const { take, draft, status } = state;
  const { name } = status.takes[state.index];
  const checked = draft?.checked.reduce((sum, [start, end]) => sum + end - start, 0);
  document.title = `${name} – sbs edit`;
  write(byId("name"), name);
  const facts = take && [
    count(draft.notes.length, "note"),
    `${clock(checked)} of ${clock(take.seconds)} checked`,
  ];
  write(byId("about"), take ? [...facts, status.singer].filter(Boolean).join(" · ") : "");
  byId("about").title = take?.remark ?? "";
  write(byId("saved"), state.saving ? "Saving…" : state.lost ? "Not saved" : take ? "Saved" : "");
  byId("saved").classList.toggle("failed", state.lost);
  write(byId("speed"), `${state.speed}×`);
  write(byId("doubts"), draft ? `${draft.notes.filter(isDoubtful).length}` : "");
  write(byId("check").firstElementChild, state.span ? "Check selection" : "Check view");
  showButtons();
  showTakes(checked);
  showSelection();
}

function showButtons() {
  const { draft, sources, status } = state;
  const some = selected().length > 0;
  const pressed = {
    play: isPlaying(),
    loop: state.loop,
    speed: state.speed < 1,
    voice: false,
    notes: false,
    both: false,
  };
  const able = {
    undo: draft?.undo,
    redo: draft?.redo,
    learn: !status.learning,
    accept: some,
    join: some,
    delete: some,
  };
  pressed[sources] = true;
  for (const button of buttons) {
    const name = button.dataset.command;
    if (name in pressed) button.setAttribute("aria-pressed", pressed[name]);
    button.disabled = name !== "help" && (!draft || (name in able && !able[name]));
    if (name === "learn") write(button, status.learning ? "Learning…" : "Learn");
  }
}

/** The open take's own figure is newer than the server's list. */
function showTakes(checkedHere) {
  const [list, { takes }] = [byId("takes"), state.status];
  byId("sidebar").hidden = takes.length < 2;
  if (!list.childElementCount) {
    takes.forEach(({ name }, index) => {
      const button = element("button", element("span", name), element("small"));
      button.title = name;
      button.addEventListener("click", () => open(index));
      list.append(button);
    });
  }
  let total = 0;
  takes.forEach(({ checked, touched }, index) => {
    const [button, current] = [list.children[index], index === state.index];
    const seconds = current ? (checkedHere ?? checked) : checked;
    total += seconds;
    write(
      button.lastChild,
      seconds ? `${clock(Math.max(seconds, 1))} checked` : touched ? "corrected" : "untouched",
    );
    button.lastChild.className = seconds ? "checked" : touched ? "corrected" : "";
    if (current && button.ariaCurrent !== "true") button.scrollIntoView({ block: "nearest" });
    button.ariaCurrent = current;
  });
  write(byId("total"), total ? `${clock(total)} checked` : "");
}

function showSelection() {
  const notes = state.preview?.notes ?? selected();
  const note = notes.length === 1 && (state.preview || !state.ranged) ? notes[0] : null;
  byId("fields").hidden = !note;
  let text = state.take
    ? "Press Space to listen, N for a doubtful note, or ? for all the keys."
    : "";
  if (note) {
    const cents = Math.round(100 * (note.pitch - note.midi));
    write(byId("written"), `${noteName(note.midi)} ${cents < 0 ? "−" : "+"}${Math.abs(cents)}¢`);
    for (const input of inputs.filter((one) => one !== document.activeElement)) {
      input.value = input.defaultValue = note[input.name].toFixed(DIGITS[input.name]);
    }
    text = note.checked
      ? "checked"
      : note.corrected
        ? "set by you"
        : `${Math.round(100 * note.confidence)}% sure`;
  } else if (state.span) {
    text = `${count(notes.length, "note")}, from ${clock(state.span[0], 2)} to ${clock(state.span[1], 2)}`;
  }
  write(byId("selection"), text);
}
