// Newer and older pages of a list that the service pages by cursor.

import { button, h } from "../dom.js";
import { showLoss } from "../live.js";

/** `load(cursor)` shows a page and gives the cursor of the next. */
export function pager(load) {
  let [cursors, next] = [[null], null];
  const newer = button("Newer", () => turnTo(cursors.slice(0, -1)));
  const older = button("Older", () => turnTo([...cursors, next]));

  async function refresh(wanted = cursors) {
    next = await load(wanted.at(-1));
    cursors = wanted;
    [newer.disabled, older.disabled] = [cursors.length === 1, !next];
  }

  const turnTo = (wanted) => refresh(wanted).catch((error) => showLoss(error.message));
  return Object.assign(h("div.actions", newer, older), { refresh: () => refresh(), restart: () => turnTo([null]) });
}
