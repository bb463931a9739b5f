// Every feeder, with those that need attention first.

import { get } from "../api.js";
import { setClock, until } from "../clock.js";
import { choice, fill, h, panel, search } from "../dom.js";
import { kw } from "../format.js";
import { cycleUrl, cyclesUrl, feederUrl, link } from "../links.js";
import { keepFresh } from "../live.js";
import { measured } from "../parts/cycles.js";
import { badge, cycleBadge, feederBadge, figure } from "../parts/status.js";
import { table } from "../parts/table.js";

const gravity = ({ attention }) => ({ error: 2, warning: 1 })[attention[0]?.level] ?? 0;

const FILTERS = {
  all: () => true,
  attention: (each) => gravity(each) > 0,
  paused: (each) => Boolean(each.paused_since),
};

const COLUMNS = [
  {
    title: "Feeder",
    sort: (each) => each.feeder,
    cell: ({ feeder }) => link(feederUrl(feeder), feeder),
  },
  { title: "Now", minor: true, cell: feederBadge },
  {
    title: "Next probe",
    numeric: true,
    minor: true,
    cell: ({ live }) => (live && !live.held_by ? until(live.next_start_at) : "–"),
  },
  {
    title: "Agents",
    numeric: true,
    minor: true,
    sort: ({ live }) => (live ? live.agents - live.agents_online : 0),
    cell: ({ live }) => (live ? `${live.agents_online} of ${live.agents}` : "–"),
  },
  {
    title: "Last cycle",
    minor: true,
    sort: (each) => each.last_cycle?.status ?? "",
    cell: ({ last_cycle: last }) => last && link(cycleUrl(last.cycle_id), cycleBadge(last.status)),
  },
  {
    title: "Unmetered kW",
    numeric: true,
    minor: true,
    sort: (each) => each.last_estimate?.total?.p_kw ?? 0,
    cell: ({ last_estimate: last }) => (last?.total ? kw(last.total) : "–"),
  },
  { title: "Measured", minor: true, cell: (each) => measured(each.last_estimate) },
  { title: "Attention", cell: gravest },
];

function gravest({ attention: [first, ...more] }) {
  if (!first) return h("span.quiet", "none");
  const tone = first.level === "info" ? "idle" : first.level;
  return h(
    "span.wrap",
    badge(tone, first.message),
    more.length > 0 && h("small", ` and ${more.length} more`),
  );
}

export async function fleetPage(_, signal) {
  let [feeders, text, filter] = [[], "", FILTERS.all];
  const glance = h("dl.figures");
  const rows = table(COLUMNS, { none: "No feeder matches." });
  const list = () =>
    rows.show(feeders.filter((each) => filter(each) && each.feeder.toLowerCase().includes(text)));

  async function refresh() {
    const fleet = await get(["feeders"]);
    setClock(fleet.at);
    feeders = fleet.feeders.toSorted((a, b) => gravity(b) - gravity(a));
    const count = (test) => feeders.filter(test).length;
    const elsewhere = count((each) => each.owner && !each.live);
    fill(
      glance,
      figure(
        "Feeders",
        feeders.length,
        `${count((each) => each.live)} run by this process`,
        elsewhere > 0 && `, ${elsewhere} by others`,
      ),
      figure(
        "With a valid estimate",
        count((each) => each.last_estimate?.valid),
      ),
      figure(
        "Need attention",
        count(FILTERS.attention),
        `${count((each) => gravity(each) === 2)} with errors`,
      ),
      figure("Paused", count(FILTERS.paused)),
    );
    list();
  }

  const find = search("Filter by name", (value) => {
    text = value;
    list();
  });
  const which = choice(
    "Show",
    { all: "All", attention: "Attention", paused: "Paused" },
    (value) => {
      filter = FILTERS[value];
      list();
    },
  );
  await refresh();
  keepFresh(refresh, { signal, gapMs: 3000 });
  const content = [
    h("header.title", h("h1", "Feeders"), h("div.actions", link(cyclesUrl(), "All cycles"))),
    h("section.panel.glance", { "aria-label": "Summary" }, glance),
    panel(["Gravest first", find, which], rows),
  ];
  return { title: "Feeders", content };
}
