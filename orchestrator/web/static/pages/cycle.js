// One cycle: what was planned, what happened, and what was learned.

import { download, get } from "../api.js";
import { QUANTITIES, chart } from "../charts/plot.js";
import { powerFigure, stepFigure, voltageFigure } from "../charts/probe.js";
import { freshness } from "../clock.js";
import { button, choice, empty, h, note, panel, search, select } from "../dom.js";
import { dateTime, kvar, kw, milliseconds, number, percent } from "../format.js";
import { cyclesUrl, link } from "../links.js";
import { keepFresh, showLoss } from "../live.js";
import { loadsPanel } from "../parts/loads-panel.js";
import { findings, loadsTable, remarks, truthOf } from "../parts/loads.js";
import { cycleBadge, figure, notices } from "../parts/status.js";
import { timelineOf } from "../parts/steps.js";
import { table } from "../parts/table.js";

export async function cyclePage({ id }, signal) {
  const content = h("div.stack");
  let [cycle, drawing] = [null, new AbortController()];
  const stageOf = (each) => JSON.stringify([each?.status, each?.revision, each?.timeline]);

  async function refresh() {
    const latest = await get(["cycles", id]);
    if (stageOf(latest) === stageOf(cycle)) return;
    cycle = latest;
    drawing.abort();
    drawing = new AbortController();
    content.replaceChildren(
      ...sections(cycle, AbortSignal.any([signal, drawing.signal])).filter(Boolean),
    );
  }

  await refresh();
  const kinds = cycle.status === "running" ? null : ["revised"];
  keepFresh(refresh, { feeder: cycle.feeder, signal, kinds });
  return { title: `Cycle ${dateTime(cycle.dispatch_at)}`, feeder: cycle.feeder, content };
}

function sections(cycle, signal) {
  const level = { failed: "error", aborted: "error", degraded: "warning" }[cycle.status] ?? "info";
  const revised = cycle.revision > 0 && "Estimated again after late readings came in.";
  const attention = [
    ...(cycle.reason ? [{ level, message: cycle.reason }] : []),
    ...findings(cycle),
    ...beyondLimits(cycle),
    ...[...cycle.notes, revised].filter(Boolean).map((message) => ({ level: "info", message })),
  ];
  const said = remarks(cycle);
  return [
    heading(cycle),
    notices(attention),
    cycle.total &&
      h("section.panel.glance", { "aria-label": "Result" }, h("dl.figures", result(cycle))),
    h(
      "div.columns",
      panel("Timeline", cycle.timeline.length ? timelineOf(cycle) : empty("No step was taken.")),
      said && panel("Plan and fit", said),
    ),
    cycle.plan &&
      cycle.readings.length > 0 &&
      h("div.columns", powerPanel(cycle, signal), voltagePanel(cycle, signal)),
    ...(cycle.loads.length ? loadPanels(cycle, signal) : []),
    cycle.agents.length > 0 && h("div.columns.ragged", agentsPanel(cycle), droppedPanel(cycle)),
  ];
}

function beyondLimits({ readings, limits: { u_min_pu, u_max_pu } }) {
  const excess = ({ u_pu }) => (u_pu === null ? 0 : Math.max(u_min_pu - u_pu, u_pu - u_max_pu));
  const beyond = readings
    .filter((reading) => excess(reading) > 0)
    .sort((a, b) => excess(b) - excess(a));
  return beyond.slice(0, 1).map(({ bus, u_pu }) => ({
    level: "warning",
    message: `Voltage readings outside the limits: ${beyond.length}. The furthest is ${number(u_pu, 4)} pu, at bus ${bus}.`,
  }));
}

function heading(cycle) {
  const save = (subject, suffix) => () =>
    download(cycle.cycle_id, subject, suffix).catch((error) => showLoss(error.message));
  return h(
    "header.title",
    h("h1", `Cycle for ${dateTime(cycle.dispatch_at)} UTC`),
    cycleBadge(cycle.status),
    h(
      "div.actions",
      link(cyclesUrl(cycle.feeder), "All cycles"),
      cycle.loads.length > 0 && button("Loads CSV", save("loads", "csv")),
      cycle.loads.length > 0 && button("Loads Excel", save("loads", "xlsx")),
      cycle.readings.length > 0 && button("Readings CSV", save("readings", "csv")),
      cycle.readings.length > 0 && button("Readings Excel", save("readings", "xlsx")),
    ),
    h("code", cycle.cycle_id),
  );
}

function result(cycle) {
  const { loads, total, true_loads } = cycle;
  const resting = (support) => loads.filter((load) => load.support === support).length;
  const covered = loads.flatMap((load) => {
    const truth = truthOf(true_loads, load.bus);
    const within = ({ value, sigma, part }) =>
      Math.abs(load[value] - truth[part]) <= 2 * load[sigma];
    return truth ? Object.values(QUANTITIES).map(within) : [];
  });
  return [
    figure("Unmetered load", [kw(total), h("small", " kW")], freshness(cycle)),
    figure("Reactive", [kvar(total), h("small", " kvar")], "± is one standard deviation"),
    figure(
      "Loads known from readings",
      [resting("readings"), h("small", ` of ${loads.length}`)],
      `${resting("both")} partly, ${resting("prior")} from the prior only`,
    ),
    covered.length > 0 &&
      figure(
        "True values within 2σ",
        percent(covered.filter(Boolean).length / covered.length),
        "about 95% are expected",
      ),
  ];
}

function powerPanel(cycle, signal) {
  const { schedules } = cycle.plan;
  if (!schedules.length)
    return panel("Commanded and measured power", empty("No inverter was commanded."));
  let [schedule, quantity] = [schedules[0], QUANTITIES.p];
  const plot = chart(
    "Commanded against measured power",
    () => powerFigure(cycle, schedule, quantity),
    signal,
  );
  const inverter = select(
    "Inverter",
    schedules.map(({ id }, index) => [index, id]),
    (index) => {
      schedule = schedules[index];
      plot.redraw();
    },
  );
  const units = choice("Power in", { p: "kW", q: "kvar" }, (value) => {
    quantity = QUANTITIES[value];
    plot.redraw();
  });
  const caveat =
    "Devices read the bus's net power. It is shifted here by a constant local load, so compare the steps.";
  return panel(["Commanded and measured power", inverter, units], plot, note(caveat));
}

function voltagePanel(cycle, signal) {
  let figureOf = voltageFigure;
  const plot = chart("Measured voltages against their limits", () => figureOf(cycle), signal);
  const kind = choice("Voltage as", { level: "Level", step: "Steps" }, (value) => {
    figureOf = value === "level" ? voltageFigure : stepFigure;
    plot.redraw();
  });
  const caveat = "The expected range is the plan's, at the expected loads and source voltage.";
  return panel(["Voltage response", kind], plot, note(caveat));
}

function loadPanels(cycle, signal) {
  const [plot, rows] = [loadsPanel(signal), loadsTable(cycle)];
  const filter = (text) =>
    rows.show(cycle.loads.filter((load) => load.bus.toLowerCase().includes(text)));
  plot.show(cycle);
  const meaning = "“From data” is the share of the prior's variance that the readings removed.";
  return [
    plot,
    panel(
      [`All ${cycle.loads.length} loads`, search("Filter by bus", filter)],
      rows,
      note(meaning),
    ),
  ];
}

function droppedPanel({ agents, dropped }) {
  const lost = agents
    .filter((agent) => agent.problem)
    .map(({ id, problem }) => ({ agent: id, reason: problem }));
  const columns = [
    { title: "Agent", cell: (row) => row.agent },
    { title: "Slot", numeric: true, cell: (row) => row.slot ?? "–" },
    { title: "Why", cell: (row) => h("span.wrap", row.reason) },
  ];
  return panel(
    "Dropped data",
    table(columns, { rows: [...lost, ...dropped], none: "No agent or sample was left out." }),
  );
}

function agentsPanel({ agents }) {
  const timing = (title, field, minor) => ({
    title,
    minor,
    numeric: true,
    sort: (agent) => Math.abs(agent[field]),
    cell: (agent) => milliseconds(agent[field]),
  });
  const columns = [
    { title: "Agent", sort: (agent) => agent.id, cell: (agent) => agent.id },
    { title: "Role", cell: (agent) => agent.role },
    timing("Clock offset", "clock_offset_s"),
    timing("Clock uncertainty", "clock_error_s", true),
    timing("Step delay", "step_delay_s"),
  ];
  return panel(`${agents.length} agents`, table(columns, { rows: agents }));
}
