// Plotly, loaded when the first chart is shown, and dressed as the rest of the page.

import { empty, h } from "../dom.js";
import { colour } from "../theme.js";

const CONFIG = { displayModeBar: false, showTips: false };
let loading;

function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The charting library could not be loaded."));
    };
    document.head.append(
      h("script", { src: "lib/plotly.min.js", onload: () => resolve(window.Plotly), onerror }),
    );
  });
  return loading;
}

/** Plotly reads a few HTML tags in its text, so every name passes through here. */
export const asText = (name) =>
  name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** An element that draws `figure()` again on `redraw()`, and when its size or the theme changes. */
export function chart(label, figure, signal, onPoint) {
  const element = h("div.chart", { role: "img", "aria-label": label });

  async function redraw() {
    const library = await plotly().catch((error) => element.replaceChildren(empty(error.message)));
    if (!library || signal.aborted || !element.clientWidth) return;
    const [{ traces, x, y, shapes }, first] = [figure(), !element.data];
    await library.react(element, traces, { ...layout(element, x, y), shapes }, CONFIG);
    if (first && onPoint) element.on("plotly_click", ({ points }) => onPoint(points[0]));
  }

  const observer = new ResizeObserver(redraw);
  observer.observe(element);
  addEventListener("themechange", redraw, { signal });
  signal.addEventListener("abort", () => {
    observer.disconnect();
    window.Plotly?.purge(element);
  });
  return Object.assign(element, { redraw });
}

function layout(element, x, y) {
  const font = { family: getComputedStyle(element).fontFamily, size: 12, color: colour("quiet") };
  const axis = ({ title, ...settings }) => ({
    title: { text: title, standoff: 8, font },
    ticklabelstandoff: 4,
    gridcolor: colour("faint"),
    linecolor: colour("rule"),
    zerolinecolor: colour("rule"),
    automargin: true,
    fixedrange: matchMedia("(pointer: coarse)").matches, // a finger should scroll the page
    ...settings,
  });
  return {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 8, r: 12, t: 30, b: 8 },
    font,
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: "closest",
    hoverlabel: {
      bgcolor: colour("panel"),
      bordercolor: colour("rule"),
      font: { ...font, color: colour("ink") },
    },
    xaxis: axis({ showgrid: false, showline: true, zeroline: false, ...x }),
    yaxis: axis(y),
  };
}

export const truthMarks = () => ({
  name: "true",
  mode: "markers",
  marker: { symbol: "x-thin", size: 7, line: { width: 1.6, color: colour("truth") } },
});

/** Two traces that shade what lies between `low` and `high`. */
export function band(name, x, low, high, shape = "linear") {
  const edge = {
    x,
    mode: "lines",
    line: { width: 0, shape },
    hoverinfo: "skip",
    legendgroup: name,
  };
  return [
    { ...edge, y: low, showlegend: false },
    { ...edge, y: high, name, fill: "tonexty", fillcolor: colour("accent-wash") },
  ];
}

export const QUANTITIES = {
  p: { unit: "kW", value: "p_kw", sigma: "p_sigma_kw", part: 0 },
  q: { unit: "kvar", value: "q_kvar", sigma: "q_sigma_kvar", part: 1 },
};
