// Questions and previews, in front of the view.

import { h } from "./dom.js";
import { note, reason } from "./parts.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{label: string, action: () => Promise<void> | void, kind?: string}} Choice */

/**
 * Shows a dialog until it is closed, or until one of its choices has been carried out. Enter in a field takes the first.
 * A failure stays in the dialog, to be put right, unless what the page shows is out of date.
 * @param {object} dialog
 * @param {Child[]} dialog.title @param {Child[]} dialog.body @param {Choice[]} [dialog.choices] @param {string} [dialog.kind]
 * @param {string} [dialog.dismiss] the label of the button that chooses nothing
 * @returns {Promise<boolean>} whether a choice was carried out
 */
export async function dialog({ title, body, choices = [], kind, dismiss = choices.length ? "Cancel" : "Close" }) {
  const trouble = h("div", { class: "warnings" });
  const buttons = choices.map(({ label, kind = "primary" }) => h("button", { class: kind }, label));
  const cancel = h("button", { type: "button" }, dismiss);
  const form = h("form", { class: "form" }, h("h2", { id: "question" }, ...title), ...body, trouble, h("div", { class: "actions" }, cancel, ...buttons));
  const element = h("dialog", { class: kind, "aria-labelledby": "question" }, form);
  const close = () => element.close();
  let outcome = Promise.resolve(false);

  /** @param {HTMLButtonElement} pressed */
  async function choose(pressed) {
    pressed.ariaBusy = "true";
    trouble.replaceChildren();
    try {
      await choices[buttons.indexOf(pressed)].action();
    } catch (error) {
      if (element.open && !(/** @type {import("./node.js").Failure} */ (error).stale)) {
        trouble.append(note("bad", reason(error)));
        return false;
      }
      close();
      throw error;
    } finally {
      pressed.ariaBusy = null;
    }
    close();
    return true;
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const pressed = buttons.find((each) => each === event.submitter);
    if (!pressed || buttons.some((each) => each.ariaBusy)) return;
    outcome = choose(pressed);
    outcome.catch(() => {}); // the caller gets it, once the dialog has closed
  });
  cancel.addEventListener("click", close);
  addEventListener("hashchange", close);
  document.body.append(element);
  element.showModal();
  await new Promise((resolve) => element.addEventListener("close", resolve));
  removeEventListener("hashchange", close);
  element.remove();
  return outcome;
}
