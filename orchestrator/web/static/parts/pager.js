// Newer and older pages of a list that the service pages by cursor.

import { button, h } from "../dom.js";
import { showLoss } from "../live.js";

/** `load(cursor)` shows a page and gives the cursor of the next. */
export function pager(load) {
  let [cursors, next, queue] = [[null], null, Promise.resolve()];
  const newer = button("Newer", () =>
    turn(() => cursors.slice(0, Math.max(cursors.length - 1, 1))),
  );
  const older = button("Older", () => turn(() => (next ? [...cursors, next] : cursors)));

  /** One at a time, so that a slow answer cannot replace a later one. */
  function show(wanted) {
    const shown = queue.then(async () => {
      const path = wanted();
      [next, cursors] = [await load(path.at(-1)), path];
      [newer.disabled, older.disabled] = [cursors.length === 1, !next];
    });
    queue = shown.catch(() => {});
    return shown;
  }

  const turn = (wanted) => show(wanted).catch((error) => showLoss(error.message));
  const methods = { refresh: () => show(() => cursors), restart: () => turn(() => [null]) };
  return Object.assign(h("div.actions", newer, older), methods);
}
