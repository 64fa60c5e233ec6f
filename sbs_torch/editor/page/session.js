// The page's side of saving: opening a take, sending edits in order, and noticing other tabs.

import { Refusal, bytes, json, request } from "./api.js";
import { banner, sentence, toast } from "./messages.js";
import { stop } from "./player.js";
import { Samples } from "./sound.js";
import { change, count, extent, isHeld, parseDraft, state } from "./state.js";
import { Tiles } from "./tiles.js";
import { fitPitches, reveal, scrollTo, showPitches, view, zoom } from "./view.js";

const POLL = 1000; // milliseconds
const SCALE = 160; // pixels a second, at first
const cover = document.getElementById("cover");
let queue = Promise.resolve();
let [waiting, dropped] = [0, 0];
let [opening, offline] = [false, false];

export const isBusy = () => waiting > 0;

/** Run `job` after those before it, so that it sees their results. A failure drops the rest. */
export function inTurn(job) {
  const turn = dropped;
  waiting++;
  queue = queue
    .then(() => turn === dropped && state.take && job())
    .catch((error) => {
      dropped++;
      if (!(error instanceof Refusal)) throw error;
      if (error.status === 422) toast(sentence(error.message));
    })
    .catch(reportError)
    .finally(() => waiting--);
}

/** Send an edit of `span`, and show the draft that the server has then saved. */
export async function submit(kind, span, fields = {}) {
  const { take, draft: before } = state;
  change({ saving: state.saving + 1 });
  try {
    const edit = { kind, span, ...fields, revision: before.revision };
    const draft = parseDraft(await json(`${take.path}/draft`, edit));
    const changed = differences(before, draft);
    Object.assign(state, { draft, lost: false });
    const notes = changed.filter((note) => !isHeld(note));
    if (kind === "undo" || kind === "redo") {
      const touched = changed.length ? changed : differences(draft, before);
      if (touched.length) reveal(extent(touched));
      if (changed.length) Object.assign(state, { span: extent(changed), ranged: false });
    } else if (notes.length) {
      state.mended = { notes: new Set(notes), at: performance.now() };
      if (!["uncheck", "release", "refresh"].includes(kind)) {
        toast(`${count(notes.length, "other note")} changed to fit.`);
      }
    }
  } catch (error) {
    if (error.status === 409) {
      await catchUp(
        "This take was changed in another tab or program, so your last edit was not made.",
        true,
      );
    } else if (error.status !== 422) {
      state.lost = true;
      banner(`Your last edit was not saved. ${error.message}`, true);
    }
    throw error;
  } finally {
    change({ saving: state.saving - 1, preview: null });
  }
}

/** The notes of `after` that `before` does not have. */
function differences(before, after) {
  const key = (n) => [n.onset, n.offset, n.pitch, n.midi, n.corrected, n.checked].join();
  const known = new Set(before.notes.map(key));
  return after.notes.filter((note) => !known.has(key(note)));
}

async function catchUp(message, failed) {
  const draft = parseDraft(await json(`${state.take.path}/draft`));
  if (draft.revision === state.draft.revision) return;
  change({ draft });
  if (message) banner(`${message} This is how it now stands.`, failed);
}

/** Of several takes that are asked for while one is being heard, only the last is opened. */
export async function open(index) {
  await queue;
  remember();
  stop();
  change({ index, take: null, draft: null, span: null, preview: null, cursor: 0 });
  history.replaceState(null, "", `#${index + 1}`);
  showCover("Listening to the take…", true);
  if (opening) return;
  opening = true;
  const path = `takes/${index}`;
  try {
    const { draft, ...take } = await json(path);
    Object.assign(take, { path, pitch: new Float32Array(await bytes(`${path}/pitch`)) });
    if (take.rate)
      Object.assign(take, { samples: new Samples(path, take), spectrogram: new Tiles(path, take) });
    if (index === state.index) show(take, parseDraft(draft));
  } catch (error) {
    if (index === state.index) showCover(`This take cannot be opened. ${error.message}`, false);
  }
  opening = false;
  if (index !== state.index) open(state.index);
}

function show(take, draft) {
  Object.assign(state, { take, draft });
  const place = JSON.parse(sessionStorage.getItem(location.pathname + take.path));
  view.scale = place?.scale ?? SCALE;
  zoom(1, 0);
  if (place) showPitches(place.low, place.high);
  else fitPitches(draft.notes);
  const start = place?.start ?? (draft.notes.find((note) => !note.checked)?.onset ?? 0) - 2;
  scrollTo(start);
  cover.hidden = true;
  if (take.warning) banner(take.warning, true);
  change({ cursor: place?.cursor ?? view.start });
}

/** Keep the place in the take, for a reload or a return to it. */
export function remember() {
  if (!state.take) return;
  const place = JSON.stringify({ ...view, cursor: state.cursor });
  sessionStorage.setItem(location.pathname + state.take.path, place);
}

function showCover(text, busy) {
  cover.firstElementChild.textContent = text;
  cover.classList.toggle("busy", busy);
  cover.hidden = false;
}

export async function learn() {
  takeStatus(await json("learn", {}));
}

export async function download(kind) {
  const slow = setTimeout(() => toast("Writing the file…"), 400);
  try {
    await queue;
    const response = await request(`takes/${state.index}/download/${kind}`);
    const name = decodeURIComponent(
      response.headers.get("Content-Disposition").split("UTF-8''")[1],
    );
    const href = URL.createObjectURL(await response.blob());
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  } catch (error) {
    banner(error.message, true);
  }
  clearTimeout(slow);
}

function takeStatus(status) {
  const before = state.status;
  if (JSON.stringify(status) === JSON.stringify(before)) return;
  change({ status });
  if (status.learning || (before && status.rounds !== before.rounds)) {
    banner(status.report.join("\n"), status.failed);
  }
}

export async function start() {
  takeStatus(await json("status"));
  const index = Number(location.hash.slice(1)) - 1;
  open(index in state.status.takes ? index : 0);
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, POLL));
    if (!document.hidden) await poll();
  }
}

async function poll() {
  try {
    const rounds = state.status.rounds;
    takeStatus(await json("status"));
    if (offline) banner("");
    offline = false;
    const { take } = state;
    if (!take) return;
    const learned = state.status.rounds !== rounds;
    const learning = learned || state.status.learning;
    if (learned) take.pitch = new Float32Array(await bytes(`${take.path}/pitch`));
    if ((await json(`${take.path}/revision`)) !== state.draft?.revision && !isBusy()) {
      inTurn(
        () =>
          state.preview || catchUp(!learning && "This take was changed in another tab or program."),
      );
    }
  } catch (error) {
    if (![0, 403].includes(error.status) || offline) return;
    offline = true;
    const saved = state.lost
      ? "Your last edit was not saved; all before it are."
      : "Your edits are saved.";
    banner(
      `The server has stopped. ${saved} Run sbs edit again, and open the address that it prints.`,
      true,
    );
  }
}
