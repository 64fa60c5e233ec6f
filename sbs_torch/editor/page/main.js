// Wires the page together.

import { commandFor } from "./commands.js";
import { redraw } from "./draw.js";
import { banner } from "./messages.js";
import { buildPanels, updatePanels } from "./panels.js";
import { cancelDrag, isDragging, watchPointer } from "./pointer.js";
import { inTurn, isBusy, remember, start } from "./session.js";
import { onChange, state } from "./state.js";
import { view, zoom } from "./view.js";

const WITHOUT_A_TAKE = ["help", "takeBefore", "takeAfter"];

function run(command, key) {
  if (WITHOUT_A_TAKE.includes(command.name)) return void (state.status && command.run(key));
  // A held key repeats no faster than its edits are saved, so that they stop when it is let go.
  if (!(key.repeat && isBusy())) inTurn(() => command.run(key));
}

document.addEventListener("keydown", (event) => {
  const command = commandFor(event);
  if (!command || event.target.matches("input") || document.querySelector("dialog[open]")) return;
  if (event.target.matches("button") && ["play", "accept"].includes(command.name)) return;
  event.preventDefault();
  if (!isDragging()) run(command, event);
  else if (command.name === "none") cancelDrag();
});

new ResizeObserver(([{ contentRect }]) => {
  Object.assign(view, { width: contentRect.width, height: contentRect.height });
  if (state.take) zoom(1, view.start);
}).observe(document.getElementById("roll"));

addEventListener("pagehide", remember);
addEventListener("beforeunload", (event) => state.saving && event.preventDefault());
view.moved = redraw;
onChange(redraw);
onChange(updatePanels);
buildPanels(run);
watchPointer();
start().catch((error) => banner(error.message, true));
