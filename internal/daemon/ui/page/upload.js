// Uploads: what they would replace, their progress, and how they end.

import { dialog } from "./dialog.js";
import { h, patch } from "./dom.js";
import { ask, send } from "./node.js";
import { alarm, button, keptIn, lasting, notify, reason } from "./parts.js";
import { encode, pathText, several, size, when } from "./text.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./text.js").Escaped} Escaped */
/** @typedef {{path: Escaped, file?: File, old?: import("./node.js").Item | null}} Job */
/** @typedef {{stored: number, failures: Child[]}} Tally */

const atOnce = 3; // a browser has six connections to the node
const mostAsked = 30_000; // bytes of paths in one request
const mostNamed = 5;

/** One upload runs at a time. */
let queue = Promise.resolve();

/** @param {Child[]} all @returns {Child[]} */
const firstFew = (all) => [...all.slice(0, mostNamed), all.length > mostNamed && h("div", {}, `And ${(all.length - mostNamed).toLocaleString()} more.`)];

/** Notes in each job the file that it would replace. @param {Job[]} jobs @param {AbortSignal} signal */
async function findExisting(jobs, signal) {
  for (let from = 0, to = 0; from < jobs.length; from = to) {
    for (let bytes = 0; to < jobs.length && bytes < mostAsked; to++) bytes += jobs[to].path.length + 3;
    const found = await ask("existing", { paths: jobs.slice(from, to).map(({ path }) => path) }, signal);
    found.forEach((old, i) => (jobs[from + i].old = old));
  }
}

/** @param {Job[]} jobs @returns {Promise<Job[] | undefined>} those that the user wants, unless they cancel */
async function askToReplace(jobs) {
  const taken = jobs.flatMap(({ old }) => old ?? []);
  if (!taken.length) return jobs;
  /** @type {Job[] | undefined} */
  let wanted;
  await dialog({
    title: [`Replace ${several(taken.length, "file")}?`],
    body: [
      h("div", {}, ...firstFew(taken.map((old) => h("div", {}, pathText(old.path), h("span", { class: "quiet" }, ` is there already: ${size(old.size)}, ${when(old.time)}`))))),
      h("p", {}, keptIn("the history", "What is replaced").words),
    ],
    choices: [
      { label: "Skip", kind: "", action: () => void (wanted = jobs.filter(({ old }) => !old)) },
      { label: "Replace", action: () => void (wanted = jobs) },
    ],
  });
  return wanted;
}

/**
 * Goes on after a failure of one file, but throws one that the others would meet too.
 * @param {Job[]} jobs @param {Tally} tally @param {(words: string, share: number) => void} tell @param {AbortController} stop
 */
async function sendAll(jobs, tally, tell, stop) {
  const files = jobs.filter(({ file }) => file).length;
  const total = jobs.reduce((sum, { file }) => sum + (file?.size ?? 0), 0);
  let sent = 0;
  const show = () => tell(`Uploading: ${tally.stored.toLocaleString()} of ${several(files, "file")}, ${size(sent)} of ${size(total)}`, total ? sent / total : 0);
  const left = jobs.values();
  const work = async () => {
    for (const { path, file, old } of left) {
      if (stop.signal.aborted) return;
      let counted = 0;
      const progress = (/** @type {number} */ bytes) => {
        [sent, counted] = [sent + bytes - counted, bytes];
        show();
      };
      try {
        if (!file) await ask("make-folders", { path }, stop.signal);
        else {
          await send({ path, revision: old?.revision, time: new Date(file.lastModified).toJSON() }, file, progress, stop.signal);
          tally.stored++;
        }
      } catch (error) {
        if (/** @type {import("./node.js").Failure} */ (error).general) stop.abort(error);
        if (!stop.signal.aborted) tally.failures.push(h("div", {}, pathText(path), ": ", reason(error)));
      }
      progress(file?.size ?? 0);
    }
  };
  show();
  await Promise.all(Array.from({ length: atOnce }, work));
  stop.signal.throwIfAborted();
}

/**
 * Uploads into a folder, while the user goes on with other things.
 * @param {Escaped} folder @param {() => Promise<import("./picked.js").Picked[]>} list @param {import("./parts.js").Reload} reload
 */
export function upload(folder, list, reload) {
  const stop = new AbortController();
  const [words, bar] = [h("div"), h("progress", { "aria-label": "The upload" })];
  /** @param {string} now @param {number} [share] */
  const tell = (now, share) => {
    patch(words, now);
    if (share === undefined) bar.removeAttribute("value");
    else bar.value = share;
  };
  tell("Preparing an upload…");
  const notice = lasting("busy", button("Stop", async () => stop.abort(new Error("you stopped it"))), words, bar);
  notice.ariaLive = "off"; // it changes too often to be read out
  const stay = (/** @type {Event} */ event) => event.preventDefault();
  addEventListener("beforeunload", stay);

  async function run() {
    /** @type {Tally} */
    const tally = { stored: 0, failures: [] };
    const uploaded = () => `Uploaded ${several(tally.stored, "file")}. `;
    const failed = () => (tally.failures.length ? [`${tally.failures.length.toLocaleString()} failed:`, ...firstFew(tally.failures)] : []);
    try {
      const all = (await list()).map(({ names, file }) => ({ path: [...folder.split("/").filter(Boolean), ...names.map(encode)].join("/"), file }));
      await findExisting(all.filter(({ file }) => file), stop.signal);
      const jobs = await askToReplace(all);
      if (!jobs) return;
      await sendAll(jobs, tally, tell, stop);
      tell("Sending the upload to the other machines…");
      reload();
      const warning = await ask("await-replicas", {}, stop.signal).catch(() => "the other machines may not have all of it yet: see the overview");
      const outcome = [uploaded(), jobs.length < all.length && `Skipped ${several(all.length - jobs.length, "file")}. `, warning && reason(`${warning}. `), ...failed()];
      if (tally.failures.length) alarm(...outcome);
      else notify(warning ? "fair" : "good", ...outcome);
    } catch (error) {
      alarm("The upload didn't finish. ", reason(stop.signal.reason ?? error), " ", tally.stored > 0 && uploaded(), ...failed());
      reload();
    } finally {
      notice.remove();
      removeEventListener("beforeunload", stay);
    }
  }
  queue = queue.then(run);
}
