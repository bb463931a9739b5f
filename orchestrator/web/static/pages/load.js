// The history of one load, or of all unmetered loads together.

import { get } from "../api.js";
import { historyFigure } from "../charts/loads.js";
import { QUANTITIES, chart } from "../charts/plot.js";
import { freshness } from "../clock.js";
import { choice, empty, fill, h, panel, select } from "../dom.js";
import { kvar, kw } from "../format.js";
import { cycleUrl } from "../links.js";
import { keepFresh } from "../live.js";
import { dispatchColumn, statusColumn } from "../parts/cycles.js";
import { pager } from "../parts/pager.js";
import { table } from "../parts/table.js";

const SPANS = [72, 504, 2160]; // a day, a week and a month of 20-minute dispatches
const COLUMNS = [
  dispatchColumn,
  { ...statusColumn, minor: true },
  { title: "kW", numeric: true, cell: ({ load }) => (load ? kw(load) : "–") },
  { title: "kvar", numeric: true, cell: ({ load }) => (load ? kvar(load) : "–") },
];

export async function loadPage({ feeder, bus }, signal) {
  let [history, quantity, limit] = [null, QUANTITIES.p, SPANS[0]];
  const open = ({ customdata }) => (location.hash = cycleUrl(customdata));
  const plot = chart(
    "The load over time, with error bars",
    () => historyFigure(history, quantity),
    signal,
    open,
  );
  const [newest, none] = [
    h("span.quiet"),
    empty("No cycle here has an estimate of this load. A metered bus has none."),
  ];
  const rows = table(COLUMNS, { most: 72, none: "No cycle has ended yet." });
  const pages = pager(async (cursor) => {
    const page = await get(["feeders", feeder, "history"], { bus, limit, cursor });
    const outline = (each) =>
      JSON.stringify(each?.points.map(({ cycle_id, load }) => [cycle_id, load]));
    const [changed, last] = [
      outline(page) !== outline(history),
      page.points.find((point) => point.load),
    ];
    history = page;
    [plot.hidden, none.hidden] = [!last, Boolean(last)];
    fill(newest, last && [`${kw(last.load)} kW, `, freshness(last)]);
    rows.show(page.points);
    if (changed) plot.redraw();
    return page.next_cursor;
  });
  const span = select(
    "Span",
    SPANS.map((count) => [count, `${count} cycles`]),
    (value) => {
      limit = value;
      pages.restart();
    },
  );
  const units = choice("Load in", { p: "kW", q: "kvar" }, (value) => {
    quantity = QUANTITIES[value];
    plot.redraw();
  });

  await pages.refresh();
  keepFresh(pages.refresh, { feeder, signal, kinds: ["cycle", "missed", "revised"] });
  const title = bus ? `Load at bus ${bus}` : "All unmetered loads";
  const content = [
    h("header.title", h("h1", title), newest),
    panel(["History", span, units, pages], plot, none),
    panel("Cycles", rows),
  ];
  return { title, feeder, content };
}
