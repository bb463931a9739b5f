// What the probe did: power against its commands, and voltage against its limits.

import { colour } from "../theme.js";
import { asText, band } from "./plot.js";

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const slotsOf = (plan) => Array.from({ length: plan.slots }, (_, index) => index + 1);
const slotAxis = ({ slots }) => ({
  title: "Slot",
  dtick: Math.ceil(slots / 12),
  range: [0.5, slots + 0.5],
});
const edgesOf = (plan) => [0.5, ...slotsOf(plan).map((slot) => slot + 0.5)];
const held = (values) => [...values, values.at(-1)];

/** A device reads the bus's net injection, so its steady local load is added back. */
export function powerFigure({ plan, readings }, schedule, { unit, value }) {
  const slots = slotsOf(plan);
  const commanded = schedule.setpoints.map((setpoint) => setpoint[value]);
  const atBus = readings.filter((reading) => reading.bus === schedule.bus);
  const net = slots.map((slot) => {
    const phases = atBus
      .filter((reading) => reading.slot === slot)
      .map((reading) => reading[value]);
    return phases.length && !phases.includes(null) ? mean(phases) * phases.length : null;
  });
  const local = mean(
    net.flatMap((power, index) => (power === null ? [] : [commanded[index] - power])),
  );
  const traces = [
    {
      name: "commanded",
      x: edgesOf(plan),
      y: held(commanded),
      mode: "lines",
      line: { shape: "hv", color: colour("quiet"), width: 1.5 },
      hoverinfo: "skip",
    },
    {
      name: "measured",
      x: slots,
      y: net.map((power) => (power === null ? null : power + local)),
      customdata: net.map((power, index) => [commanded[index], power]),
      hovertemplate:
        "%{y:.2f} measured<br>%{customdata[0]:.2f} commanded<br>%{customdata[1]:.2f} net at the bus<extra></extra>",
      mode: "markers",
      marker: { color: colour("accent"), size: 9 },
    },
  ];
  return { traces, x: slotAxis(plan), y: { title: `Output, ${unit}` } };
}

function seriesByPoint(readings) {
  const measured = readings.filter((reading) => reading.u_pu !== null);
  return [...Map.groupBy(measured, ({ bus, phase }) => `${bus} ${phase}`.trim())];
}

/** All points in one trace, with a break between them, which stays quick on a large feeder. */
function measuredTrace(series, valueOf) {
  return {
    name: "measured",
    x: series.flatMap(([, readings]) => [...readings.map((reading) => reading.slot), null]),
    y: series.flatMap(([, readings]) => [...readings.map(valueOf), null]),
    text: series.flatMap(([name, readings]) => [...readings.map(() => asText(name)), null]),
    hovertemplate: "%{text}: %{y:.4f} pu<extra></extra>",
    mode: "lines+markers",
    line: { color: colour("accent"), width: 0.8 },
    marker: { size: 4 },
  };
}

function limitTrace(name, plan, low, high) {
  const [start, end] = slotAxis(plan).range;
  return {
    name,
    x: [start, end, null, start, end],
    y: [low, low, null, high, high],
    mode: "lines",
    line: { color: colour("error"), width: 1.2, dash: "dash" },
    hoverinfo: "skip",
  };
}

export function voltageFigure({ plan, readings, limits }) {
  const planned = plan.voltages.filter(({ slot }) => slot > 0);
  const edge = (name) => held(planned.map((slot) => slot[name]));
  const traces = [
    ...(planned.length
      ? band("expected, all buses", edgesOf(plan), edge("u_min_pu"), edge("u_max_pu"), "hv")
      : []),
    measuredTrace(seriesByPoint(readings), (reading) => reading.u_pu),
    limitTrace("limits", plan, limits.u_min_pu, limits.u_max_pu),
  ];
  return { traces, x: slotAxis(plan), y: { title: "Voltage, pu", tickformat: ".2f" } };
}

export function stepFigure({ plan, readings, limits }) {
  const step = ({ slot, u_pu }, index, all) =>
    all[index - 1]?.slot === slot - 1 ? u_pu - all[index - 1].u_pu : null;
  const traces = [
    measuredTrace(seriesByPoint(readings), step),
    limitTrace("step limit", plan, -limits.u_step_pu, limits.u_step_pu),
  ];
  return { traces, x: slotAxis(plan), y: { title: "Change from the slot before, pu" } };
}
