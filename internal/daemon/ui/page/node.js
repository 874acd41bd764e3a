// Asks the node, and watches whether it still answers.

/** @typedef {import("./text.js").Escaped} Escaped */
/** @typedef {{level: string, title: string, detail: string}} Answer */
/**
 * @typedef {{name: string, role: string, online: boolean, self: boolean, placed: boolean, refilling: boolean,
 *   store_size: number, stored_bytes: number, round_trip_ms: number, connection: string, relay?: string, other_release?: string}} Member
 * @typedef {{name: string, role: string, advice: string[], recovery_key_events: {text: string}[], conflicts: number, replicas: number, paused: boolean,
 *   sent_bytes: number, received_bytes: number, stored_bytes: number, cached_bytes: number, members: Member[]}} Status
 * @typedef {{switch_off: Answer, data: Answer, sending: Answer, repair: Answer, copies: number[]}} Outlook
 * @typedef {{volume_path: Escaped, state: string, files: number, bytes: number}} Pinned
 * @typedef {{status: Status, outlook: Outlook, pins: Rows<Pinned>, retention_seconds: number}} Overview
 * @typedef {{key: string, path: Escaped, revision: string, type: string, size: number, time: number, writer: string,
 *   tags?: string[], target?: Escaped, error?: string}} Item
 * @typedef {{key: string, time: string, event: string, type: string, size: number, writer: string, to: Escaped}} Step
 * @typedef {{key: string, path: Escaped, revision: string, type: string, files: number, size: number, time: string, writer: string}} Trashed
 * @typedef {{files: number, directories: number, size: number, replaced: number, aside: Escaped[], failed: number, failures: string[],
 *   warnings?: string[]}} Restored
 * @typedef {{key: string, copy: Item, path: Escaped, current: Item | null, repository?: Escaped, branches?: Escaped[]}} Conflict
 * @typedef {{number: number, parts: Escaped[], unended?: boolean}} Line
 * @typedef {{same: boolean, binary: boolean, partial: boolean, pairs: {changed: boolean, lines: (Line | null)[]}[], more: boolean}} Comparison
 * @typedef {"reverted" | "restored" | "moved" | "removed" | "kept" | "failed"} UndoAction
 * @typedef {Record<UndoAction, number> & {writer: string, writer_id: string, since: string, revision: string, warnings?: string[],
 *   changes: {action: UndoAction, path: Escaped, from: Escaped, detail?: string}[]}} Undone
 * @typedef {{ticket: string, role: string, expires: string}} Invitation
 * @typedef {{text?: Escaped, image?: string, too_large: boolean}} Preview
 * @typedef {{files: number, size: number, revision: string, unsent: boolean}} Deletion
 * @typedef {{key: string, id: string, url?: string, volume_path: Escaped, type: string, expires?: string, state: string}} Link
 */
/** @template T @typedef {{rows: T[], more: boolean, warnings?: string[]}} Rows */
/** @typedef {Record<Escaped, string>} Shown The revisions that the page displays. The node refuses to act on others. */
/** @typedef {Error & {stale?: boolean, general?: boolean, query?: string[]}} Failure */
/**
 * @typedef {{status: Overview, invite: Invitation, list: Rows<Item>, search: Rows<Item>, download: string, downloaded: boolean,
 *   history: Rows<Step> & {revision: string | null}, restore: Restored, trash: Rows<Trashed> & {folder: Trashed | null}, undelete: Restored,
 *   conflicts: Rows<Conflict>, compare: Comparison, settle: Escaped,
 *   preview: Preview, "make-folder": Escaped, rename: Escaped, "preview-delete": Deletion, delete: boolean,
 *   existing: (Item | null)[], "make-folders": boolean, "await-replicas": string,
 *   sharing: {on: boolean, advice: string}, share: Link, links: Rows<Link>, revoke: boolean,
 *   writers: {id: string, name: string, removed: boolean}[], "preview-undo": Undone, undo: Undone}} Routes
 * @typedef {{path?: Escaped, after?: string, limit?: number, time?: string, shown?: Shown, keep?: string, other?: Escaped,
 *   query?: string, pass?: string, role?: string, expires?: string, to?: string,
 *   writer?: string, since?: string, revision?: string, name?: Escaped, paths?: Escaped[], id?: string}} Question
 */

/**
 * @template {keyof Routes} Route
 * @param {Route} route @param {Question} question @param {AbortSignal} [signal]
 * @returns {Promise<Routes[Route]>}
 */
export async function ask(route, question, signal) {
  let answer;
  try {
    const reply = await fetch(`api/${route}`, { method: "POST", body: JSON.stringify(question), signal });
    answer = reply.ok ? await reply.json() : { error: await reply.text() };
  } catch {
    throw new Error("the node doesn't answer");
  }
  if (answer.error) throw Object.assign(new Error(answer.error), answer);
  return answer;
}

/**
 * Uploads a file. fetch would tell no progress.
 * @param {Question} question @param {File} file @param {(bytes: number) => void} progress @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export async function send(question, file, progress, signal) {
  const request = new XMLHttpRequest();
  const abort = () => request.abort();
  request.open("PUT", `api/upload?${new URLSearchParams({ request: JSON.stringify(question) })}`);
  request.responseType = "json";
  request.upload.onprogress = ({ loaded }) => progress(loaded);
  signal.addEventListener("abort", abort);
  await new Promise((resolve) => {
    request.onloadend = resolve;
    request.send(file);
  });
  signal.removeEventListener("abort", abort);
  const answer = request.response ?? { error: "the browser can't read it, or the node doesn't answer", general: live.lost };
  if (answer.error) throw Object.assign(new Error(answer.error), answer);
}

// In milliseconds. The node answers within about a second.
const askEvery = 1000;
const trustFor = 5000;
export const trafficSpan = 120_000;

/** What is known of the node. `now` is null unless it is fresh. */
export const live = {
  /** @type {Overview | null} */ now: null,
  /** @type {Overview | null} */ last: null,
  heard: 0,
  lost: false,
  /** @type {{at: number, sent: number, received: number}[]} */ traffic: [],
};

/**
 * Keeps `live` current while the page can be seen. The age of an answer goes by
 * the wall clock, which unlike a timer runs on while the machine sleeps.
 * @param {() => void} changed
 */
export function watch(changed) {
  let asking = false;
  const tick = async () => {
    if (live.now && (document.hidden || Math.abs(Date.now() - live.heard) > trustFor)) {
      live.now = null;
      changed();
    }
    if (asking || document.hidden) return;
    asking = true;
    const at = Date.now();
    try {
      const now = await ask("status", {}, AbortSignal.timeout(trustFor));
      if (Date.now() - at > trustFor || document.hidden) return;
      Object.assign(live, { now, last: now, heard: Date.now(), lost: false });
      live.traffic = live.traffic.filter((sample) => sample.at < at && at - sample.at <= trafficSpan);
      live.traffic.push({ at, sent: now.status.sent_bytes, received: now.status.received_bytes });
    } catch {
      Object.assign(live, { now: null, lost: true });
    } finally {
      asking = false;
    }
    changed();
  };
  document.addEventListener("visibilitychange", tick);
  setInterval(tick, askEvery);
  tick();
}
