// Histories and the trash.

import { h } from "./dom.js";
import { downloadButton } from "./download.js";
import { paged } from "./list.js";
import { ask } from "./node.js";
import { changeButton, crumbs, historyLink, notify, readerNote, reason, row } from "./parts.js";
import { previewButton } from "./preview.js";
import { baseOf, pathText, several, size, text, when } from "./text.js";

/** @typedef {import("./parts.js").View} View */
/** @typedef {import("./parts.js").Reload} Reload */
/** @typedef {import("./node.js").Trashed} Trashed */
/** @typedef {import("./text.js").Escaped} Escaped */

/** @param {Escaped} path @param {import("./node.js").Restored} done */
function tellRestored(path, done) {
  notify(done.failed ? "bad" : done.warnings ? "fair" : "good",
    done.files + done.directories > 0
      ? h("span", {}, "Restored ", pathText(path), done.directories > 0 && `, with ${several(done.files, "file")}`, ". ")
      : !done.failed && "It is already as it was then. ",
    done.replaced > 0 && "What that replaced stays in the history. ",
    ...done.aside.map((name) => h("div", {}, "What was in the way is now ", pathText(name), ".")),
    ...(done.warnings ?? []).map((warning) => h("div", {}, reason(warning))),
    done.failed > 0 && h("div", {}, `${several(done.failed, "path")} couldn't be restored:`),
    ...done.failures.slice(0, 5).map((failure) => h("div", {}, text(failure))));
}

/** @type {View} */
export function history(path, signal) {
  /** @type {import("./node.js").Shown} */
  let shown = {};
  /** @param {import("./node.js").Step} step @param {Reload} reload @returns {HTMLElement} */
  const render = (step, reload) => {
    const facts = { time: when(step.time), by: step.writer };
    if (step.event === "moved") return row("symlink", h("span", {}, "Moved to ", h("a", { href: historyLink(step.to) }, pathText(step.to))), facts);
    if (step.type === "directory") { // its own versions have none of its files, so it is restored from the trash
      return step.event === "deleted"
        ? row("bad", h("span", {}, "The folder was deleted. ", h("a", { href: `#/trash/${path}` }, "See it in the trash")), facts)
        : row(step.type, "The folder was made or changed", facts);
    }
    if (step.event === "deleted") return row("bad", "Deleted", facts);
    const file = step.type === "file";
    return row(step.type, file ? "Saved" : `Saved (${step.type})`, { ...facts, size: file ? size(step.size) : "" },
      file && previewButton({ path, saved: step.time }, reload),
      file && downloadButton({ path, saved: step.time }, reload),
      changeButton("Restore", reload, async () => tellRestored(path, await ask("restore", { path, time: step.time, shown }))));
  };
  return [
    crumbs("files", path),
    h("p", { class: "lead" }, "Its history, the latest first. Restoring a version keeps the one that it replaces."),
    readerNote("restore a version"),
    h("div", { class: "history" }, paged("history", { path }, signal, {
      render,
      onFirstPage: ({ revision }) => (shown = revision === null ? {} : { [path]: revision }),
      empty: "",
    })),
  ];
}

/** @param {string} label @param {Trashed} item @param {Reload} reload @param {string} [kind] */
const undeleteButton = (label, { path, revision }, reload, kind) =>
  changeButton(label, reload, async () => tellRestored(path, await ask("undelete", { path, shown: { [path]: revision } })), kind);

/** @param {Trashed} item @param {Escaped} within the folder that is shown @param {Reload} reload @returns {HTMLElement} */
function trashRow(item, within, reload) {
  const folder = item.type === "directory";
  const name = item.path === `${within}/${baseOf(item.path)}` ? baseOf(item.path) : item.path;
  return row(item.type,
    h("span", {}, h("a", { href: folder ? `#/trash/${item.path}` : historyLink(item.path) }, pathText(name)),
      folder && h("span", { class: "quiet" }, ` with ${several(item.files, "file")}`)),
    { size: size(item.size), time: when(item.time), by: item.writer },
    undeleteButton("Restore", item, reload));
}

/** @param {Escaped} path @param {Trashed | null} folder @param {Reload} reload @returns {HTMLElement[]} */
function folderSummary(path, folder, reload) {
  if (!folder) return [h("p", {}, "This folder itself isn't in the trash. ", h("a", { href: `#/files/${path}` }, "Open it in Files"), ".")];
  const restore = undeleteButton("Restore the folder", folder, reload, "primary");
  return [
    h("p", {}, `Deleted on ${when(folder.time)} by `, text(folder.writer), `, with ${several(folder.files, "file")} (${size(folder.size)}).`),
    ...(restore ? [restore] : []),
  ];
}

/** The whole trash, or what it has of one folder. @type {View} */
export function trash(path, signal) {
  const summary = h("div", { class: "lead summary" }, !path && "What was deleted on any machine, the latest first.");
  return [
    crumbs("trash", path),
    summary,
    readerNote("restore something"),
    paged("trash", { path }, signal, {
      render: (item, reload) => trashRow(item, path, reload),
      onFirstPage: ({ folder }, reload) => path && summary.replaceChildren(...folderSummary(path, folder, reload)),
      empty: path ? "Nothing from this folder is in the trash." : "The trash is empty.",
    }),
  ];
}
