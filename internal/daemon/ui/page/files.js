// Folders and search.

import { h } from "./dom.js";
import { downloadButton } from "./download.js";
import { deleteButton, folderButton, renameButton } from "./edit.js";
import { shareButton } from "./links.js";
import { paged } from "./list.js";
import { ask } from "./node.js";
import { crumbs, historyLink, reason, row, writes } from "./parts.js";
import { acceptDrops, pickButton } from "./picked.js";
import { previewButton } from "./preview.js";
import { baseOf, decode, pathText, size, text, when } from "./text.js";
import { upload } from "./upload.js";

/** @typedef {import("./parts.js").View} View */
/** @typedef {import("./parts.js").Reload} Reload */
/** @typedef {import("./node.js").Item} Item */

/**
 * @param {Item} item @param {Reload} reload @param {boolean} [whole] whether to show all of its path
 * @returns {HTMLElement}
 */
function itemRow(item, reload, whole) {
  const name = whole ? pathText(item.path) : text(decode(baseOf(item.path)));
  const title = h("span", {},
    h("a", { class: "name", href: item.type === "directory" ? `#/files/${item.path}` : historyLink(item.path) }, name),
    ...(item.tags ?? []).map((tag) => h("span", { class: "tag" }, text(tag))),
    item.target && h("span", { class: "quiet" }, " → ", pathText(item.target)),
    item.error && h("div", { class: "trouble" }, reason(item.error)));
  if (item.error) return row(item.type, title, { time: "" });
  const file = item.type === "file";
  return row(item.type, title, { size: file ? size(item.size) : "", time: when(item.time), by: item.writer },
    file && previewButton(item, reload), file && downloadButton(item, reload));
}

/** A row of a folder, whose changes are behind one button. @param {Item} item @param {Reload} reload @returns {HTMLElement} */
function folderRow(item, reload) {
  const element = itemRow(item, reload);
  if (item.error || !writes()) return element;
  const shareable = item.type === "file" || item.type === "directory";
  const changes = h("div", { class: "actions changes", hidden: true }, renameButton(item, reload), shareable && shareButton(item, reload), deleteButton(item, reload));
  const more = h("button", { type: "button", "aria-expanded": "false" }, "More");
  more.addEventListener("click", () => (more.ariaExpanded = String(!changes.toggleAttribute("hidden"))));
  element.querySelector(".actions")?.append(more);
  element.append(changes);
  return element;
}

/** @type {Reload | undefined} of the folder that is shown, which may be another by the end of an upload */
let reloadShown;

/** @type {View} */
export function files(path, signal) {
  const seekInTrash = async () => {
    const found = await ask("trash", { path }, signal).catch(() => null); // the list has said what is wrong
    if (found?.folder) location.replace(`#/trash/${path}`);
  };
  const tools = h("div", { class: "actions tools" });
  /** Only a folder that could be listed gets them. @param {unknown} _ @param {Reload} reload */
  const addTools = (_, reload) => {
    if (tools.hasChildNodes()) return;
    tools.append(h("a", { href: "#/links" }, "Share links"));
    if (!writes()) return;
    reloadShown = reload;
    signal.addEventListener("abort", () => (reloadShown = undefined));
    /** @type {import("./picked.js").Take} */
    const take = (list) => upload(path, list, async () => reloadShown?.());
    acceptDrops(take, signal);
    tools.prepend(...pickButton("Upload files", take, false), ...pickButton("Upload a folder", take, true), folderButton(path, reload) || "");
  };
  return [
    h("div", { class: "heading" }, crumbs("files", path), tools),
    h("div", { class: "files" }, paged("list", { path }, signal, {
      render: folderRow, onFirstPage: addTools, onMissing: seekInTrash, empty: "This folder is empty.",
    })),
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
    query.trim() && h("div", { class: "matches" }, paged("search", { query }, signal, {
      render: (item, reload) => itemRow(item, reload, true),
      empty: "Nothing matches.",
      waiting: "Searching… The first search makes an index, which takes longer.",
    })),
  ];
}
