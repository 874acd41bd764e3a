// Shows an image, or the start of a text.

import { dialog } from "./dialog.js";
import { h } from "./dom.js";
import { ask } from "./node.js";
import { button, complain, note } from "./parts.js";
import { baseOf, decode, pathText, text } from "./text.js";

const mostPixels = 120e6; // a small file can claim a size that would fill the memory

/** @param {string} address @returns {Promise<HTMLElement>} */
function picture(address) {
  const image = h("img", { src: address, alt: "The image" });
  return new Promise((resolve) => {
    image.onerror = () => resolve(note("bad", "The image can't be shown: it is damaged, or some of it can't be reached now."));
    image.onload = () => resolve(image.naturalWidth * image.naturalHeight > mostPixels ? tooLarge() : image);
  });
}

const tooLarge = () => note("unknown", "The image is too large to show here. Download it to look.");

/** @param {import("./text.js").Escaped} escaped @returns {HTMLElement} */
function lines(escaped) {
  const element = h("pre", { tabindex: 0 });
  decode(escaped).replace(/^\ufeff/, "").split(/((?:\r?\n|\t)+)/).forEach((part, i) => element.append(i % 2 ? part : text(part)));
  return element;
}

/** @param {import("./node.js").Preview} preview @returns {import("./dom.js").Child[]} */
function shown({ text, image, too_large }) {
  if (image) {
    const waiting = h("p", { class: "quiet", role: "status" }, "Loading…");
    picture(image).then((element) => waiting.replaceWith(element));
    return [waiting];
  }
  if (text) return [lines(text), too_large && note("unknown", "This is only its start. Download it to see the rest.")];
  return [too_large ? tooLarge() : note("unknown", text === "" ? "The file is empty." : "It is neither text nor an image that the page can show. Download it to look.")];
}

/** @param {import("./download.js").Version} file @param {import("./parts.js").Reload} reload @returns {HTMLElement} */
export function previewButton({ path, revision, saved }, reload) {
  return button("Preview", async () => {
    try {
      const preview = await ask("preview", { path, time: saved, shown: revision ? { [path]: revision } : {} });
      await dialog({ title: [pathText(baseOf(path))], body: shown(preview), kind: "preview" });
    } catch (error) {
      await complain(error, reload);
    }
  });
}
