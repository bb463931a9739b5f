// A list of cycles.

import { ago, validity } from "../clock.js";
import { h } from "../dom.js";
import { dateTime, kw } from "../format.js";
import { cycleUrl, link } from "../links.js";
import { cycleBadge } from "./status.js";

export const dispatchColumn = {
  title: "Dispatch (UTC)",
  cell: ({ cycle_id, dispatch_at }) => {
    const [, year, rest] = dateTime(dispatch_at).match(/(\d+-)(.*)/);
    return link(cycleUrl(cycle_id), h("span.minor", year), rest);
  },
};

export const statusColumn = { title: "Status", cell: (cycle) => cycleBadge(cycle.status) };

export const cycleColumns = [
  dispatchColumn,
  statusColumn,
  { title: "Unmetered kW", numeric: true, cell: ({ total }) => (total ? kw(total) : "–") },
];

export const measured = (cycle) =>
  cycle?.total && [ago(cycle.measured_at), ", ", validity(cycle.valid_until)];
