// The two sides of each conflict, and the choice between them.

import { h } from "./dom.js";
import { ask } from "./node.js";
import { button, downloadButton, historyLink, notify, paged, readerNote, reason, writes } from "./parts.js";
import { baseOf, pathText, size, text, when } from "./text.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./node.js").Item} Item */
/** @typedef {import("./node.js").Excerpt} Excerpt */

/** @param {Excerpt} excerpt @param {Excerpt} other @returns {HTMLElement} the text, with the lines marked that the other lacks */
function compared(excerpt, other) {
  if (excerpt.binary) return h("p", { class: "quiet" }, "It isn't text: download it to look.");
  const lines = (/** @type {Excerpt} */ e) => e.text.replace(/\r?\n$/, "").split(/\r?\n/);
  const shared = new Set(lines(other));
  return h("pre", { class: "excerpt", tabindex: 0 },
    ...lines(excerpt).map((line) => h(shared.has(line) ? "div" : "mark", {}, text(line.replaceAll("\t", "    ") || " "))),
    excerpt.cut && h("div", { class: "quiet" }, "… Download it for the rest."));
}

/** @param {string} title @param {Item | null} item @param {Child} choice @returns {HTMLElement} */
function side(title, item, choice) {
  const heading = h("h3", {}, title);
  if (!item) return h("div", { class: "side" }, heading, h("p", { class: "quiet" }, "There is none: it was moved or deleted."));
  if (item.error) return h("div", { class: "side" }, heading, h("p", { class: "trouble" }, reason(item.error)));
  const file = item.type === "file";
  return h("div", { class: "side" }, heading,
    h("p", {}, ...(file ? ["Written on ", h("b", {}, text(item.writer)), `, ${when(item.time)}, ${size(item.size)}`] : [`A ${item.type}`])),
    h("p", { class: "quiet" }, pathText(baseOf(item.path))),
    h("div", { class: "actions" }, choice, file && downloadButton(item.path)));
}

/** @param {import("./node.js").Conflict} conflict @param {() => void} gone @returns {HTMLElement} */
function card({ copy, path, current }, gone) {
  /** @param {string} keep @param {string} label @param {(kept: string) => Child[]} outcome @returns {Child} */
  const choice = (keep, label, outcome) => writes() && button(label, async () => {
    const kept = await ask("settle", { path: copy.path, keep });
    notify("good", ...outcome(kept));
    gone();
  }, keep === "both" ? "" : "primary");
  const sides = [
    side("The current version", current, choice("current", "Keep current", (kept) =>
      ["Kept ", pathText(kept), ". The copy is in the ", h("a", { href: "#/trash" }, "trash"), "."])),
    side("The copy", copy, choice("copy", "Keep copy", (kept) =>
      ["The copy is now ", pathText(kept), ". The other version is in its ", h("a", { href: historyLink(kept) }, "history"), "."])),
  ];
  const compare = current?.type === "file" && copy.type === "file" && button("Compare", async () => {
    const excerpts = await Promise.all([current, copy].map((item) => ask("peek", { path: item.path })));
    sides.forEach((element, i) => element.append(compared(excerpts[i], excerpts[1 - i])));
    if (compare) compare.remove();
    sides[0].querySelector("pre")?.focus();
  });
  return h("li", { class: "conflict" },
    h("div", { class: "head" }, h("h2", {}, pathText(path || copy.path)),
      h("div", { class: "actions" }, compare, choice("both", "Keep both", (kept) => ["Kept both. The copy is now ", pathText(kept), "."]))),
    h("div", { class: "sides" }, ...sides));
}

/** @type {import("./parts.js").View} */
export function conflicts(_, signal) {
  return [
    h("h1", {}, "Conflicts"),
    h("p", { class: "lead" }, "When two machines change a file at once, the later version keeps the name and the other becomes a copy. Whichever you keep, the other stays in the trash or the history."),
    readerNote("settle a conflict"),
    paged((shown) => ask("conflicts", { skip: shown.length }, signal), card, "There are no conflicts."),
  ];
}
