// Share links: making, copying, listing and revoking them.

import { dialog } from "./dialog.js";
import { h } from "./dom.js";
import { paged } from "./list.js";
import { ask } from "./node.js";
import { button, changeButton, note, notify, readerNote, reason, row } from "./parts.js";
import { baseOf, pathText, when } from "./text.js";

/** @typedef {import("./node.js").Link} Link */
/** @typedef {import("./parts.js").Reload} Reload */

const spans = ["1 hour", "1 day", "1 week", "30 days"];

/** @type {Record<string, string>} */
const troubles = {
  missing: "It doesn't work, as this was moved or deleted.",
  replaced: "It doesn't work, as something else has taken this name.",
  unknown: "What it leads to can't be reached now.",
};

/** @param {Link} link @returns {string} */
const until = ({ expires }) => `until ${expires ? when(expires) : "it is revoked"}`;

/** @param {string} url */
async function copy(url) {
  await navigator.clipboard.writeText(url);
  notify("good", "Copied the link.");
}

/** @param {Link} link @param {string} advice */
async function present(link, advice) {
  const url = link.url ?? "";
  const field = h("textarea", { id: "url", readonly: true, rows: 3, "aria-label": "The link" }, url);
  const shown = dialog({
    title: ["The link to ", pathText(baseOf(link.volume_path))],
    body: [field, h("p", {}, `It works ${until(link)}, while this machine is on.`), advice && note("fair", reason(advice))],
    choices: [{ label: "Copy the link", action: () => copy(url) }],
    dismiss: "Close",
  });
  field.select();
  await shown;
}

/** @param {import("./node.js").Item} item @param {Reload} reload */
export const shareButton = ({ path, revision, type }, reload) => changeButton("Share", reload, async () => {
  const { on, advice } = await ask("sharing", {});
  if (!on) return notify("fair", reason(advice));
  const expires = h("select", {}, ...spans.map((span) => h("option", { selected: span === "1 week" }, span)), h("option", { value: "never" }, "until it is revoked"));
  /** @type {Link | undefined} */
  let made;
  const action = async () => void (made = await ask("share", { path, expires: expires.value, shown: { [path]: revision } }));
  await dialog({
    title: ["Share ", pathText(baseOf(path))],
    body: [
      h("p", {}, `Anyone with the link can download ${type === "directory" ? "all that is in the folder, as a zip" : "the file"}, with any later changes. They can change nothing.`),
      h("label", {}, h("b", {}, "The link works for"), expires),
    ],
    choices: [{ label: "Make a link", action }],
  });
  if (made) await present(made, advice);
});

/** @param {Link} link @param {Reload} reload @returns {HTMLElement} */
function linkRow(link, reload) {
  const { id, url, volume_path: path, state } = link;
  const name = () => (path ? pathText(path) : "The whole volume");
  return row(link.type, h("span", {}, name(), troubles[state] && h("div", { class: "trouble" }, troubles[state])), { time: until(link) },
    url && button("Copy", () => copy(url)),
    changeButton("Revoke", reload, async () => {
      await ask("revoke", { id });
      notify("good", "Revoked the link: ", name());
    }));
}

/** @type {import("./parts.js").View} */
export function links(_, signal) {
  return [
    h("h1", { class: "crumbs" }, h("a", { href: "#/files" }, "Files"), h("span", { class: "quiet" }, " / "), "Share links"),
    h("p", { class: "lead" }, "The links that this machine serves, the latest first. Revoking one also ends its downloads."),
    readerNote("share something"),
    h("div", { class: "links" }, paged("links", {}, signal, { render: linkRow, empty: "This machine has no share links." })),
  ];
}
