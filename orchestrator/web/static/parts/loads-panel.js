// A cycle's loads as a chart with error bars.

import { MOST_LOADS, loadsFigure } from "../charts/loads.js";
import { QUANTITIES, chart } from "../charts/plot.js";
import { choice, empty, fill, h, panel } from "../dom.js";
import { loadUrl } from "../links.js";

export function loadsPanel(signal) {
  let [cycle, quantity] = [undefined, QUANTITIES.p];
  const open = ({ customdata }) => (location.hash = loadUrl(cycle.feeder, customdata));
  const plot = chart(
    "Estimated loads with error bars",
    () => loadsFigure(cycle, quantity),
    signal,
    open,
  );
  const remark = h("div");
  const units = choice("Load in", { p: "kW", q: "kvar" }, (value) => {
    quantity = QUANTITIES[value];
    plot.redraw();
  });

  function show(latest) {
    if (latest === cycle) return;
    cycle = latest;
    const count = cycle?.loads.length ?? 0;
    plot.hidden = units.hidden = !count;
    const some = count > MOST_LOADS && h("p.note", `The ${MOST_LOADS} largest of ${count} loads.`);
    fill(remark, count ? some : empty("Loads appear here after the first good cycle."));
    if (count) plot.redraw();
  }

  return Object.assign(panel(["Estimated loads", units], plot, remark), { show });
}
