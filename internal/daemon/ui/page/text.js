// Turns names, sizes and times into text.

import { h } from "./dom.js";

/** @typedef {string} Escaped A path or a name as the node sends it: its bytes, percent-encoded. */

const strict = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const strayBase = 0xdc00;

/**
 * Decodes a name. Each byte that isn't UTF-8 becomes a lone surrogate, which no character does.
 * @param {Escaped} escaped @returns {string}
 */
export function decode(escaped) {
  return escaped.replace(/(%[0-9a-f]{2})+/gi, (run) => {
    const bytes = Uint8Array.from(run.slice(1).split("%"), (hex) => parseInt(hex, 16));
    let out = "";
    for (let at = 0; at < bytes.length; ) {
      const length = bytes[at] < 0xc0 ? 1 : bytes[at] < 0xe0 ? 2 : bytes[at] < 0xf0 ? 3 : 4;
      try {
        out += strict.decode(bytes.subarray(at, at + length));
        at += length;
      } catch {
        out += String.fromCharCode(strayBase + bytes[at++]);
      }
    }
    return out;
  });
}

/** The reverse of decode, for one name. @param {string} name @returns {Escaped} */
export function encode(name) {
  return [...name].map((char) => {
    const stray = char.length === 1 ? char.charCodeAt(0) - strayBase : -1;
    return stray >= 0x80 && stray <= 0xff ? `%${stray.toString(16)}` : encodeURIComponent(char.replace(/\p{Cs}/u, "\ufffd"));
  }).join("");
}

/** @param {string} char @returns {string} how a terminal command prints it too */
function spell(char) {
  const code = char.codePointAt(0) ?? 0;
  const hex = (/** @type {number} */ n, /** @type {number} */ width) => n.toString(16).padStart(width, "0");
  if (code < 0x80) return { "\n": "\\n", "\r": "\\r", "\t": "\\t" }[char] ?? `\\x${hex(code, 2)}`;
  if (code >= strayBase && code <= strayBase + 0xff) return `\\x${hex(code - strayBase, 2)}`;
  return code > 0xffff ? `\\U${hex(code, 8)}` : `\\u${hex(code, 4)}`;
}

// Invisible characters that are part of ordinary spelling, and only where they are that.
const joiningScripts = ["Arab", "Syrc", "Nkoo", "Mong", "Deva", "Beng", "Guru", "Gujr", "Orya", "Taml", "Telu", "Knda", "Mlym", "Sinh", "Mymr", "Khmr", "Tibt"];
const joining = `[${joiningScripts.map((script) => String.raw`\p{scx=${script}}`).join("")}]`;
const rightToLeft = String.raw`[\p{sc=Arab}\p{sc=Hebr}]`;
const spelling = [
  String.raw`(?<=${joining})[\u200c\u200d]`, // as in Persian and Sinhala
  String.raw`(?<=${rightToLeft})[\u200e\u200f]|[\u200e\u200f](?=${rightToLeft})`, // direction marks, which do no more than a letter
  String.raw`(?<=\p{Extended_Pictographic}[\ufe0f\p{Emoji_Modifier}]?)\u200d(?=\p{Extended_Pictographic})`, // joined emoji
  String.raw`(?<=\u{1f3f4}[\u{e0030}-\u{e007a}]{0,6})[\u{e0030}-\u{e007a}\u{e007f}]`, // the flags of regions
];
const hidden = new RegExp(String.raw`(?=[\p{C}\p{Zl}\p{Zp}])(?!${spelling.join("|")})(.)`, "su");

/**
 * Shows outside text. What would be invisible, or would reorder its neighbours, is spelt out and marked.
 * @param {string} outside @returns {HTMLElement}
 */
export function text(outside) {
  return h("bdi", {}, ...outside.split(hidden).map((part, i) => (i % 2 ? h("span", { class: "spelt" }, spell(part)) : part)));
}

/** @param {string} words from the node, with commands in backticks @returns {HTMLElement} */
export function sentence(words) {
  const parts = words.split(/`(p2pfs [^`]*)`/);
  return h("span", {}, ...parts.map((part, i) => (i % 2 ? h("code", {}, text(part)) : text(part))));
}

/** @param {Escaped} path @returns {Escaped} */
export const baseOf = (path) => path.slice(path.lastIndexOf("/") + 1);

/** @param {Escaped} path @returns {HTMLElement} */
export function pathText(path) {
  return h("span", { class: "name" }, ...path.split("/").flatMap((name, i) => [i > 0 && "/", text(decode(name))]));
}

/** @param {number} bytes @returns {string} */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 6);
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

/** @param {number} count @param {string} one @param {string} [many] @returns {string} */
export const several = (count, one, many = `${one}s`) => `${count.toLocaleString()} ${count === 1 ? one : many}`;

/** @param {string | number} time RFC 3339, or Unix milliseconds @returns {string} */
export function when(time) {
  const date = new Date(time);
  return isNaN(date.getTime()) ? "" : date.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}
