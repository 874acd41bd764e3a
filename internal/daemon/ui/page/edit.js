// New folders, renames and deletes.

import { dialog } from "./dialog.js";
import { h } from "./dom.js";
import { ask } from "./node.js";
import { changeButton, keptIn, note, notify } from "./parts.js";
import { baseOf, decode, encode, pathText, several, size } from "./text.js";

/** @typedef {import("./node.js").Item} Item */
/** @typedef {import("./parts.js").Reload} Reload */

/** @param {string} name @returns {HTMLInputElement} */
const nameField = (name) => h("input", { type: "text", value: name, "aria-label": "The name", spellcheck: "false", autocapitalize: "off", autocomplete: "off" });

/** @param {import("./text.js").Escaped} path @param {Reload} reload */
export const folderButton = (path, reload) => changeButton("New folder", reload, async () => {
  const field = nameField("");
  const action = async () => notify("good", "Made ", pathText(await ask("make-folder", { path, name: encode(field.value) })), ".");
  await dialog({ title: ["A new folder"], body: [field], choices: [{ label: "Make the folder", action }] });
});

/** @param {Item} item @param {Reload} reload */
export const renameButton = ({ path, revision, type }, reload) => changeButton("Rename", reload, async () => {
  const field = nameField(decode(baseOf(path)));
  const old = field.value;
  const action = async () => {
    if (field.value === old) return;
    const now = await ask("rename", { path, name: encode(field.value), shown: { [path]: revision } });
    notify("good", pathText(baseOf(path)), " is now ", pathText(baseOf(now)), ".");
  };
  const asked = dialog({ title: ["Rename ", pathText(baseOf(path))], body: [field], choices: [{ label: "Change the name", action }] });
  const dot = old.lastIndexOf(".");
  field.setSelectionRange(0, type === "file" && dot > 0 ? dot : old.length);
  await asked;
});

/** @param {Item} item @param {Reload} reload */
export const deleteButton = ({ path, revision, type }, reload) => changeButton("Delete", reload, async () => {
  const shown = { [path]: revision };
  const all = await ask("preview-delete", { path, shown });
  const kept = keptIn("the trash");
  const action = async () => {
    await ask("delete", { path, shown, revision: all.revision });
    notify("good", "Deleted ", pathText(baseOf(path)), ". ", kept.lasts && h("a", { href: "#/trash" }, "See the trash"));
  };
  await dialog({
    title: ["Delete ", pathText(baseOf(path)), type === "directory" && `, with ${several(all.files, "file")} (${size(all.size)})`, "?"],
    body: [
      h("p", {}, "It is deleted on every machine. ", kept.words),
      kept.lasts && all.unsent && note("fair", "This machine has changes that the others don't have yet. A new file among them may not get to the trash."),
    ],
    choices: [{ label: kept.lasts ? "Move to the trash" : "Delete for good", action, kind: "primary bad" }],
  });
});
