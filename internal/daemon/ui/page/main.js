// Shows the view that the address names, and the node's state around it.

import { conflicts } from "./conflicts.js";
import { byId, h, patch } from "./dom.js";
import { files, search } from "./files.js";
import { invite } from "./invite.js";
import { links } from "./links.js";
import { live, watch } from "./node.js";
import { overview } from "./overview.js";
import { button, clearNotices, note, notify } from "./parts.js";
import { history, trash } from "./past.js";
import { watchDrops } from "./picked.js";
import { arrive, leave, returnToPlace } from "./place.js";
import { ignoreRepeatedPresses } from "./presses.js";
import { sentence, text } from "./text.js";
import { undo } from "./undo.js";

/** @type {Map<string, import("./parts.js").View>} */
const views = new Map(Object.entries({ files, history, links, search, conflicts, trash, undo, invite }));
const main = byId("view");
let leaving = new AbortController();
let started = false;
let conflictCount = Infinity;

/** @returns {[view: string, argument: string]} */
function address() {
  const [, name = "", ...rest] = location.hash.split("/");
  return [views.has(name) ? name : "", rest.join("/")];
}

function navigate() {
  const [name, argument] = address();
  leave();
  arrive();
  leaving.abort();
  leaving = new AbortController();
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${name === "history" || name === "links" ? "files" : name}` ? "page" : null;
  }
  clearNotices();
  main.replaceChildren();
  patch(main, ...(views.get(name) ?? overview)(argument, leaving.signal));
  scrollTo(0, 0);
  if (!main.querySelector(".list")) returnToPlace(); // a list does so once it has its rows
}

function refresh() {
  const status = live.last?.status;
  document.title = status ? `p2pfs on ${text(status.name).textContent}` : "p2pfs";
  patch(byId("machine"), status && "on ", status && text(status.name));
  patch(byId("badge"), !!live.now?.status.conflicts && String(live.now.status.conflicts));
  patch(byId("link"), live.now ? "live" : live.lost ? "no answer" : "asking");
  byId("link").className = `state ${live.now ? "good" : live.lost ? "bad" : "unknown"}`;
  patch(byId("lost"), live.lost && note("bad",
    h("b", {}, live.heard ? `The node hasn't answered since ${new Date(live.heard).toLocaleTimeString()}. ` : "The node doesn't answer. "),
    sentence("This page keeps trying. If the node was stopped or restarted, `p2pfs ui` prints a new address.")));
  if (!started) navigate(); // the views depend on this machine's role
  else if (!address()[0]) patch(main, ...overview());
  started = true;
  if (status && status.conflicts > conflictCount && address()[0] === "conflicts") {
    notify("fair", "There is a new conflict. ", button("Load the list again", async () => navigate()));
  }
  conflictCount = status?.conflicts ?? conflictCount;
}

addEventListener("hashchange", () => {
  navigate();
  /** @type {HTMLElement} */ (main.querySelector("[autofocus]") ?? main).focus({ preventScroll: true });
});
addEventListener("pagehide", leave);
document.addEventListener("visibilitychange", leave); // a hidden tab may be discarded without another event
ignoreRepeatedPresses();
watchDrops();
patch(main, ...overview());
watch(refresh);
