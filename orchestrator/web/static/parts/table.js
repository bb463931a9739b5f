// Tables that sort, and that stay quick with thousands of rows by showing a part.

import { button, empty, fill, h } from "../dom.js";

const byName = new Intl.Collator("en", { numeric: true }).compare;

/**
 * A column has a `title` and a `cell(row)`. It may have a `sort(row)` key, be `numeric`, or be
 * `minor`, which a phone leaves out.
 */
export function table(columns, { rows = [], none = "Nothing to show.", most = 250 } = {}) {
  const [body, foot] = [h("tbody"), h("div.more")];
  const classOf = ({ numeric, minor }) =>
    [numeric && "numeric", minor && "minor"].filter(Boolean).join(" ");
  const heads = columns.map((column) =>
    h("th", { scope: "col", class: classOf(column) }, column.sort ? sorter(column) : column.title),
  );
  const grid = h("table", h("thead", h("tr", heads)), body);
  let [order, shown] = [null, most];

  function sorter(column) {
    return button(column.title, (event) => {
      const head = event.currentTarget.parentElement;
      const descending = head.ariaSort ? head.ariaSort === "ascending" : Boolean(column.numeric);
      heads.forEach((each) => (each.ariaSort = null));
      head.ariaSort = descending ? "descending" : "ascending";
      const compare = column.numeric ? (a, b) => a - b : byName;
      order = (a, b) => (descending ? -1 : 1) * compare(column.sort(a), column.sort(b));
      show(rows);
    });
  }

  function showMore() {
    shown += most;
    show(rows);
  }

  function show(latest) {
    rows = latest;
    const cells = (row) =>
      columns.map((column) => h("td", { class: classOf(column) }, column.cell(row)));
    fill(
      body,
      (order ? rows.toSorted(order) : rows).slice(0, shown).map((row) => h("tr", cells(row))),
    );
    grid.hidden = !rows.length;
    const more = rows.length > shown && [
      `${shown} of ${rows.length}`,
      button("Show more", showMore),
    ];
    fill(foot, rows.length ? more : empty(none));
  }

  show(rows);
  return Object.assign(h("div.table", h("div.scroll", { tabindex: 0 }, grid), foot), { show });
}
