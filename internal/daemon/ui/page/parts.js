// What the views share: notices, buttons that wait, and rows.

import { byId, h, icon } from "./dom.js";
import { live } from "./node.js";
import { decode, sentence, several, text } from "./text.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./text.js").Escaped} Escaped */
/** @typedef {(argument: string, signal: AbortSignal) => Child[]} View */
/** @typedef {() => Promise<void>} Reload Shows a list as it is now, as far as it was loaded. */

/** @param {unknown} error @returns {HTMLElement} */
export function reason(error) {
  const words = error instanceof Error ? error.message : String(error);
  return sentence(words.charAt(0).toUpperCase() + words.slice(1) + (/[.?]\s*$/.test(words) ? "" : "."));
}

/** @param {string} level @param {Child[]} words @returns {HTMLElement} */
export function note(level, ...words) {
  return h("div", { class: `note ${level}`, role: level === "bad" ? "alert" : undefined }, icon(level), h("div", {}, ...words));
}

/** @param {string} level @param {Child[]} words @returns {HTMLElement} */
function addNotice(level, ...words) {
  const notice = note(level, ...words);
  notice.append(button("Dismiss", async () => notice.remove()));
  byId("notices").append(notice);
  return notice;
}

export function clearNotices() {
  for (const notice of byId("notices").querySelectorAll(".note:not(.lasting)")) notice.remove();
}

/** Tells the outcome of an action, until the next one or the next view. @param {string} level @param {Child[]} words */
export function notify(level, ...words) {
  clearNotices();
  addNotice(level, ...words);
}

/** A notice that stays until it is removed. @param {string} level @param {HTMLElement} control @param {Child[]} words @returns {HTMLElement} */
export function lasting(level, control, ...words) {
  const notice = note(level, ...words);
  notice.classList.add("lasting");
  notice.append(control);
  return byId("notices").appendChild(notice);
}

/** Tells of a failure that came while the user did something else, until it is dismissed. @param {Child[]} words @returns {HTMLElement} */
export function alarm(...words) {
  const notice = addNotice("bad", ...words);
  notice.classList.add("lasting");
  return notice;
}

/** Says how long the volume keeps what is deleted or replaced. @param {string} place @param {string} [what] */
export function keptIn(place, what = "It") {
  const seconds = live.last?.retention_seconds;
  if (seconds === 0) return { lasts: false, words: `${what} is gone for good, as this volume keeps no history.` };
  const [unit, length] = Object.entries({ day: 86400, hour: 3600, minute: 60 }).find(([, each]) => (seconds ?? 0) >= 2 * each) ?? ["second", 1];
  const limit = seconds && seconds < 100 * 365 * 86400 ? ` for up to ${several(Math.floor(seconds / length), unit)}` : "";
  return { lasts: true, words: `${what} goes to ${place}, where you can restore it${limit}.` };
}

/** Tells of a failure, and shows the list anew if that was out of date. @param {unknown} error @param {Reload} reload @param {Child[]} words */
export async function complain(error, reload, ...words) {
  notify("bad", ...words, reason(error));
  if (/** @type {import("./node.js").Failure} */ (error).stale) await reload();
}

/**
 * A button that takes no second press while its action runs, and tells its failure.
 * @param {string} label @param {() => Promise<void>} action @param {string} [kind]
 * @returns {HTMLButtonElement}
 */
export function button(label, action, kind) {
  const element = h("button", { type: "button", class: kind }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    clearNotices(); // so that the last action's outcome isn't taken for this one's
    try {
      await action();
    } catch (error) {
      notify("bad", reason(error));
    }
    element.ariaBusy = null;
    if (!element.isConnected && document.activeElement === document.body) byId("view").focus({ preventScroll: true });
  });
  return element;
}

/** @returns {boolean} whether to offer changes. The node checks for itself. */
export const writes = () => live.last?.status.role !== "reader";

/** @param {string} what @returns {Child} */
export const readerNote = (what) => !writes() && note("unknown", `This machine may only read. To ${what}, open the page on a writer's machine.`);

/**
 * A button that changes the volume, which a reader doesn't get. Its list is then shown anew,
 * since a change may touch other rows, and a refusal means that the list was out of date.
 * @param {string} label @param {Reload} reload @param {() => Promise<void>} action @param {string} [kind]
 * @returns {HTMLButtonElement | false}
 */
export function changeButton(label, reload, action, kind) {
  return writes() && button(label, async () => {
    await action().catch((error) => notify("bad", reason(error)));
    await reload();
  }, kind);
}

/** @param {"files" | "trash"} view @param {Escaped} path @returns {HTMLElement} */
export function crumbs(view, path) {
  const names = path.split("/").filter(Boolean);
  const title = { files: "Files", trash: "Trash" }[view];
  return h("h1", { class: "crumbs" }, names.length ? h("a", { href: `#/${view}` }, title) : title,
    ...names.flatMap((name, i) => [
      h("span", { class: "quiet" }, " / "),
      i < names.length - 1 ? h("a", { href: `#/${view}/${names.slice(0, i + 1).join("/")}` }, text(decode(name))) : text(decode(name)),
    ]));
}

/**
 * @param {string} type @param {Child} title @param {{size?: string, time: string, by?: string}} facts @param {Child[]} actions
 * @returns {HTMLElement}
 */
export function row(type, title, facts, ...actions) {
  return h("li", { class: "row" },
    icon(type),
    h("div", { class: "title" }, title),
    h("div", { class: "facts" }, h("span", { class: "size" }, facts.size), h("span", { class: "time" }, facts.time), h("span", { class: "by" }, facts.by && "by ", facts.by && text(facts.by))),
    h("div", { class: "actions" }, ...actions));
}

/** @param {Escaped} path @returns {string} */
export const historyLink = (path) => `#/history/${path}`;
