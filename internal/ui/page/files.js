// Folders, histories, the trash and search.

import { h } from "./dom.js";
import { ask } from "./node.js";
import { button, downloadButton, historyLink, itemRow, paged, readerNote, restore, row, writes } from "./parts.js";
import { baseOf, decode, pathText, several, size, text, when } from "./text.js";

/** @typedef {import("./parts.js").View} View */
/** @typedef {import("./node.js").Item} Item */

/** @param {import("./text.js").Escaped} path @returns {HTMLElement} */
function crumbs(path) {
  const names = path.split("/").filter(Boolean);
  return h("h1", { class: "crumbs" }, names.length ? h("a", { href: "#/files" }, "Files") : "Files",
    ...names.flatMap((name, i) => [
      h("span", { class: "quiet" }, " / "),
      i < names.length - 1 ? h("a", { href: `#/files/${names.slice(0, i + 1).join("/")}` }, text(decode(name))) : text(decode(name)),
    ]));
}

/** @type {View} */
export function files(path, signal) {
  return [
    crumbs(path),
    paged((/** @type {Item[]} */ shown) => ask("list", { path, after: baseOf(shown.at(-1)?.path ?? "") }, signal),
      (item) => itemRow(item), "This folder is empty."),
  ];
}

/** @type {View} */
export function history(path, signal) {
  /** @returns {HTMLElement} */
  const versions = () => paged((shown) => ask("history", { path, skip: shown.length }, signal), (step) => {
    const facts = { time: when(step.time), by: step.writer };
    if (step.event === "moved") return row("symlink", h("span", {}, "Moved to ", h("a", { href: historyLink(step.to) }, pathText(step.to))), facts);
    if (step.event === "deleted") return row("bad", "Deleted", facts);
    const file = step.type === "file";
    return row(step.type, file ? "Saved" : `Saved (${step.type})`, { ...facts, size: file ? size(step.size) : "" },
      file && downloadButton(path, step.time),
      writes() && button("Restore", async () => {
        await restore(path, step.time);
        holder.replaceChildren(versions());
      }));
  }, "");
  const holder = h("div", { class: "history" }, versions());
  return [
    crumbs(path),
    h("p", { class: "lead" }, "Its history, the latest first. Restoring a version keeps the one that it replaces."),
    readerNote("restore a version"),
    holder,
  ];
}

/** @type {View} */
export function trash(_, signal) {
  return [
    h("h1", {}, "Trash"),
    h("p", { class: "lead" }, "What was deleted on any machine, the latest first."),
    readerNote("restore something"),
    paged((shown) => ask("trash", { skip: shown.length }, signal), (item, gone) =>
      row(item.type,
        h("span", {}, h("a", { href: historyLink(item.path) }, pathText(item.path)),
          item.type === "directory" && h("span", { class: "quiet" }, ` with ${several(item.files, "file")}`)),
        { size: size(item.size), time: when(item.time), by: item.writer },
        writes() && button("Restore", async () => {
          if (await restore(item.path)) gone();
        })), "The trash is empty."),
  ];
}

const examples = ["report", "*.pdf newer:7d", "size:+100M", "tag:work and not writer:laptop"];

/** @type {View} */
export function search(escaped, signal) {
  const query = decode(escaped);
  const link = (/** @type {string} */ words) => `#/search/${encodeURIComponent(words)}`;
  const input = h("input", { type: "search", value: query, "aria-label": "What to search for", placeholder: "A name, or a query", autofocus: true, spellcheck: "false", autocapitalize: "off" });
  const form = h("form", { class: "search", role: "search" }, input, h("button", { class: "primary" }, "Search"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (input.value === query) dispatchEvent(new HashChangeEvent("hashchange"));
    else location.hash = link(input.value);
  });
  return [
    h("h1", {}, "Search"),
    form,
    h("p", { class: "lead examples" }, "For example:", ...examples.map((example) => h("a", { href: link(example) }, h("code", {}, example)))),
    query.trim() && paged((/** @type {Item[]} */ shown) => ask("search", { query, after: shown.at(-1)?.path }, signal),
      (item) => itemRow(item, true), "Nothing matches.", "Searching… The first search makes an index, which takes longer."),
  ];
}
