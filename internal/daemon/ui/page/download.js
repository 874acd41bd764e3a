// Downloads, and how they end.

import { h } from "./dom.js";
import { ask } from "./node.js";
import { alarm, button, complain, reason } from "./parts.js";
import { baseOf, pathText } from "./text.js";

/** @typedef {{path: import("./text.js").Escaped, revision?: string, saved?: string}} Version A file as it is shown, or its version of a time. */

const askEvery = 500; // milliseconds

/** @param {Version} file @param {import("./parts.js").Reload} reload @returns {HTMLElement} */
export function downloadButton({ path, revision, saved }, reload) {
  const failed = () => [pathText(baseOf(path)), " wasn't downloaded. "];
  return button("Download", async () => {
    try {
      const pass = await ask("download", { path, time: saved, shown: revision ? { [path]: revision } : {} });
      h("a", { href: pass, download: "" }).click();
      follow(pass, failed);
    } catch (error) {
      await complain(error, reload, ...failed());
    }
  });
}

/**
 * Says why a download has stopped, until it is resumed or the user dismisses that.
 * It polls, as a browser has only a few connections to the node for requests that wait.
 * @param {string} pass @param {() => import("./dom.js").Child[]} failed
 */
async function follow(pass, failed) {
  /** @type {HTMLElement | undefined} */
  let notice;
  for (let whole = false; !whole && notice?.isConnected !== false; ) {
    await new Promise((resolve) => setTimeout(resolve, notice ? 4 * askEvery : askEvery));
    try {
      whole = await ask("downloaded", { pass });
      notice?.remove();
      notice = undefined;
    } catch (error) {
      notice ??= alarm(...failed(), reason(error));
    }
  }
}
