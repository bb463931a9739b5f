// Past cycles, by status and date.

import { get } from "../api.js";
import { h, panel, select } from "../dom.js";
import { keepFresh } from "../live.js";
import { cycleColumns, measured } from "../parts/cycles.js";
import { pager } from "../parts/pager.js";
import { table } from "../parts/table.js";

const STATUSES = ["complete", "degraded", "skipped", "aborted", "failed"];

export async function cyclesPage({ feeder }, signal) {
  const filters = { feeder };
  const columns = [
    ...(feeder ? [] : [{ title: "Feeder", cell: (cycle) => cycle.feeder }]),
    ...cycleColumns,
    { title: "Measured", minor: true, cell: measured },
    { title: "Reason", minor: true, cell: (cycle) => h("span.wrap", cycle.reason) },
  ];
  const rows = table(columns, { none: "No cycle matches." });
  const pages = pager(async (cursor) => {
    const page = await get(["cycles"], { ...filters, cursor });
    rows.show(page.cycles);
    return page.next_cursor;
  });
  const filterBy = (name, value) => {
    filters[name] = value;
    pages.restart();
  };
  const status = select(
    "Status",
    [["", "Any status"], ...STATUSES.map((each) => [each, each])],
    (value) => filterBy("status", value),
  );
  const onchange = ({ target: { value } }) => filterBy("until", value && `${value}T23:59:59.999Z`);
  const day = h("label", "Up to ", h("input", { type: "date", max: "9999-12-31", onchange }));

  await pages.refresh();
  keepFresh(pages.refresh, { feeder, signal, gapMs: 1000, kinds: ["cycle", "missed", "revised"] });
  const content = [
    h("header.title", h("h1", "Cycles")),
    panel(["Newest first", status, day, pages], rows),
  ];
  return { title: "Cycles", feeder, content };
}
