// Lists that come in pages.

import { h } from "./dom.js";
import { ask } from "./node.js";
import { button, note, reason } from "./parts.js";
import { returnToPlace, wantedPlace } from "./place.js";
import { rowsMoved } from "./presses.js";
import { text } from "./text.js";

/** @typedef {import("./parts.js").Reload} Reload */
/** @typedef {import("./node.js").Routes} Routes */
/** @typedef {import("./node.js").Failure} Failure */

/**
 * A list that asks for its first page at once, and for each further one on a press.
 * A page begins after the key of the last row, so rows that come or go meanwhile displace none.
 * @template {"list" | "search" | "history" | "trash" | "conflicts" | "links"} Route
 * @param {Route} route @param {import("./node.js").Question} question @param {AbortSignal} signal
 * @param {object} view
 * @param {(row: Routes[Route]["rows"][number], reload: Reload) => HTMLElement} view.render
 * @param {(page: Routes[Route], reload: Reload) => void} [view.onFirstPage] is called whenever the list is shown from its start
 * @param {() => void} [view.onMissing] is called if nothing has the path
 * @param {string} view.empty
 * @param {string} [view.waiting]
 * @returns {HTMLElement}
 */
export function paged(route, question, signal, { render, onFirstPage, onMissing, empty, waiting = "Loading…" }) {
  /** @type {{key: string, json: string, element: HTMLElement}[]} */
  let shown = [];
  let loading = Promise.resolve();
  const list = h("ul", { class: "rows" });
  const warnings = h("div", { class: "warnings" });
  const foot = h("div", { class: "foot" }, h("span", { role: "status" }, waiting));
  const lastKey = () => shown.at(-1)?.key ?? "";

  /** Shows the rows after one key, as far as another. @param {string} after @param {string} last @param {number} count about how many those are */
  async function load(after, last, count) {
    /** @type {Routes[Route][]} */
    const pages = [];
    /** @type {Routes[Route]["rows"][number][]} */
    const rows = [];
    let reached = after;
    do {
      const page = await ask(route, { ...question, after: reached, limit: count - rows.length }, signal);
      pages.push(page);
      rows.push(...page.rows);
      reached = page.rows.at(-1)?.key ?? last;
    } while (pages.at(-1)?.more && reached < last);
    if (!list.isConnected) return;
    const pressed = foot.contains(document.activeElement);
    const added = show(rows, after ? shown : []);
    if (!after) onFirstPage?.(pages[0], reload);
    warnings.replaceChildren(...[...new Set(pages.flatMap((page) => page.warnings ?? []))].map((warning) => note("fair", reason(warning))));
    foot.replaceChildren(...(pages.at(-1)?.more ? [button("Show more", more)] : shown.length ? [] : [empty]));
    if (pressed) /** @type {HTMLElement | null | undefined} */ (added[0]?.element.querySelector("a, button"))?.focus();
    returnToPlace();
  }

  /**
   * Puts rows after those that stay. One that is unchanged keeps its element, and so its focus and what was opened in it.
   * @param {Routes[Route]["rows"][number][]} rows @param {typeof shown} staying
   */
  function show(rows, staying) {
    const elements = new Map(shown.map(({ json, element }) => [json, element]));
    const added = rows.map((row) => {
      const json = JSON.stringify(row);
      const element = elements.get(json) ?? render(row, reload);
      element.dataset.key = row.key;
      return { key: row.key, json, element };
    });
    shown = [...staying, ...added];
    const wanted = new Set(shown.map(({ element }) => element));
    for (const element of elements.values()) if (!wanted.has(element)) element.remove();
    let next = list.firstChild;
    for (const element of wanted) {
      if (element === next) next = next.nextSibling;
      else list.insertBefore(element, next);
    }
    return added;
  }

  /** Runs one load at a time, and tells a failure below the rows. @param {() => Promise<void>} work @returns {Promise<void>} */
  function inTurn(work) {
    return loading = loading.then(work).catch((/** @type {Failure} */ error) => {
      if (error.stale) onMissing?.();
      const parts = error.query?.map((part, i) => (i === 1 ? h("mark", {}, text(part || " ")) : text(part)));
      foot.replaceChildren(note("bad", reason(error), parts && h("pre", { class: "mistake" }, ...parts)));
      if (!parts) foot.append(button("Try again", () => inTurn(work)));
    });
  }

  const more = () => inTurn(() => load(lastKey(), "", 0));
  const reload = () => inTurn(() => load("", lastKey(), shown.length).then(rowsMoved));
  const place = wantedPlace();
  inTurn(() => load("", place?.last ?? "", place?.count ?? 0));
  return h("section", { class: "card list" }, warnings, list, foot);
}
