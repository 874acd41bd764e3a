// Gets files and folders from the user, by a drop or from the system's dialog.

import { h } from "./dom.js";
import { button } from "./parts.js";

/** @typedef {{names: string[], file?: File}} Picked A file, or else a folder, by its path within what was picked. */
/** @typedef {(list: () => Promise<Picked[]>) => void} Take */

const mostPicked = 100_000;

/** @param {number} count */
function checkCount(count) {
  if (count > mostPicked) throw new Error(`that is over ${mostPicked.toLocaleString()} files and folders: upload it in parts`);
}

/** @param {FileSystemEntry} entry @param {string[]} above @param {Picked[]} all */
async function walk(entry, above, all) {
  const names = [...above, entry.name];
  /** @template T @param {(done: (result: T) => void, failed: () => void) => void} call @returns {Promise<T>} */
  const read = (call) => new Promise((resolve, reject) => call(resolve, () => reject(new Error(`the browser can't read ${names.join("/")}`))));
  checkCount(all.length + 1);
  if (entry.isFile) {
    all.push({ names, file: await read((done, failed) => /** @type {FileSystemFileEntry} */ (entry).file(done, failed)) });
    return;
  }
  all.push({ names });
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  for (;;) { // it gives a hundred at a time
    /** @type {FileSystemEntry[]} */
    const some = await read((done, failed) => reader.readEntries(done, failed));
    if (!some.length) return;
    for (const each of some) await walk(each, names, all);
  }
}

/** @type {Take | undefined} */
let takeDrop;

/** Hands over what is dropped anywhere on the page, until the view goes. @param {Take} take @param {AbortSignal} signal */
export function acceptDrops(take, signal) {
  takeDrop = take;
  signal.addEventListener("abort", () => (takeDrop = undefined));
}

/** Also keeps the browser from leaving the page for a file that is dropped where none is taken. */
export function watchDrops() {
  const taker = () => (document.querySelector("dialog") ? undefined : takeDrop);
  /** @param {boolean} on */
  const mark = (on) => document.body.classList.toggle("dropping", on);
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    event.dataTransfer.dropEffect = mark(!!taker()) ? "copy" : "none";
  });
  addEventListener("dragleave", () => mark(false));
  addEventListener("drop", (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    mark(false);
    // The items can be read only during the event.
    const dropped = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
    taker()?.(async () => {
      /** @type {Picked[]} */
      const all = [];
      for (const each of dropped) {
        if (each instanceof File) all.push({ names: [each.name], file: each });
        else if (each) await walk(each, [], all);
      }
      return all;
    });
  });
}

/** @param {string} label @param {Take} take @param {boolean} folder whether to pick one, instead of files @returns {HTMLElement[]} */
export function pickButton(label, take, folder) {
  const input = h("input", { type: "file", hidden: true, multiple: true, webkitdirectory: folder });
  input.addEventListener("change", () => {
    const all = [...input.files ?? []].map((file) => ({ names: (file.webkitRelativePath || file.name).split("/"), file }));
    input.value = ""; // so that the same can be picked again
    take(async () => {
      checkCount(all.length);
      return all;
    });
  });
  return [button(label, async () => input.click(), folder ? undefined : "primary"), input];
}
