// What the views share: notices, buttons that wait, and lists that come in pages.

import { byId, h, icon } from "./dom.js";
import { ask, live } from "./node.js";
import { baseOf, decode, pathText, sentence, several, size, text, when } from "./text.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./text.js").Escaped} Escaped */
/** @typedef {(argument: string, signal: AbortSignal) => Child[]} View */

/** @param {unknown} error @returns {HTMLElement} */
export function reason(error) {
  const words = error instanceof Error ? error.message : String(error);
  return sentence(words.charAt(0).toUpperCase() + words.slice(1) + (/[.?]\s*$/.test(words) ? "" : "."));
}

/** @param {string} level @param {Child[]} words @returns {HTMLElement} */
export function note(level, ...words) {
  return h("div", { class: `note ${level}`, role: level === "bad" ? "alert" : undefined }, icon(level), h("div", {}, ...words));
}

/** Tells the outcome of an action, until the next one or the next view. @param {string} level @param {Child[]} words */
export function notify(level, ...words) {
  const notice = note(level, ...words);
  notice.append(button("Dismiss", async () => notice.remove()));
  byId("notices").replaceChildren(notice);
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
 * A list that asks for its first page at once, and for each further one on a press.
 * @template T
 * @param {(shown: T[]) => Promise<import("./node.js").Rows<T>>} next
 * @param {(row: T, gone: () => void) => HTMLElement} render `gone` takes a row away that the node no longer lists
 * @param {string} empty @param {string} [waiting]
 * @returns {HTMLElement}
 */
export function paged(next, render, empty, waiting = "Loading…") {
  /** @type {T[]} */
  const shown = [];
  const list = h("ul", { class: "rows" });
  const warnings = h("div", { class: "warnings" });
  const foot = h("div", { class: "foot" }, h("span", { role: "status" }, waiting));
  const more = async () => {
    const page = await next(shown);
    const added = page.rows.map((row) => {
      const element = render(row, () => {
        element.remove();
        shown.splice(shown.indexOf(row), 1);
        if (!shown.length && !foot.querySelector("button")) foot.append(empty);
      });
      return element;
    });
    if (!list.isConnected) return;
    const pressed = foot.contains(document.activeElement);
    shown.push(...page.rows);
    list.append(...added);
    foot.replaceChildren();
    warnings.replaceChildren(...(page.warnings ?? []).map((warning) => note("fair", reason(warning))));
    if (page.more) foot.append(button("Show more", more));
    else if (!shown.length) foot.append(empty);
    if (pressed) /** @type {HTMLElement | null | undefined} */ (added[0]?.querySelector("a, button"))?.focus();
  };
  more().catch((/** @type {Error & {query?: string[]}} */ error) => {
    const parts = error.query?.map((part, i) => (i === 1 ? h("mark", {}, text(part || " ")) : text(part)));
    foot.replaceChildren(note("bad", reason(error), parts && h("pre", { class: "mistake" }, ...parts)));
  });
  return h("section", { class: "card list" }, warnings, list, foot);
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

/** @param {Escaped} path @param {string} [time] of a version @returns {HTMLElement} */
export function downloadButton(path, time) {
  return button("Download", async () => h("a", { href: await ask("download", { path, time }), download: "" }).click());
}

/** @param {import("./node.js").Item} item @param {boolean} [whole] whether to show all of its path @returns {HTMLElement} */
export function itemRow(item, whole) {
  const name = whole ? pathText(item.path) : text(decode(baseOf(item.path)));
  const title = h("span", {},
    h("a", { class: "name", href: item.type === "directory" ? `#/files/${item.path}` : historyLink(item.path) }, name),
    ...(item.tags ?? []).map((tag) => h("span", { class: "tag" }, text(tag))),
    item.target && h("span", { class: "quiet" }, " → ", pathText(item.target)),
    item.error && h("div", { class: "trouble" }, reason(item.error)));
  if (item.error) return row(item.type, title, { time: "" });
  const file = item.type === "file";
  return row(item.type, title, { size: file ? size(item.size) : "", time: when(item.time), by: item.writer }, file && downloadButton(item.path));
}

/** @param {Escaped} path @param {string} [time] of a version @returns {Promise<boolean>} whether all of it is back */
export async function restore(path, time) {
  const done = await ask("restore", { path, time });
  notify(done.failed ? "bad" : "good",
    done.files + done.directories > 0
      ? h("span", {}, "Restored ", pathText(path), done.directories > 0 && `, with ${several(done.files, "file")}`, ". ")
      : !done.failed && "It is already as it was then. ",
    done.replaced > 0 && "What that replaced stays in the history. ",
    ...done.aside.map((name) => h("div", {}, "What was in the way is now ", text(name), ".")),
    done.failed > 0 && h("div", {}, `${several(done.failed, "path")} couldn't be restored:`),
    ...done.failures.slice(0, 5).map((failure) => h("div", {}, text(failure))));
  return !done.failed;
}
