// Draws the feeder on a canvas, which stays quick at thousands of buses.

import { colour } from "../theme.js";

const LABELS_FROM_GAP = 17;
const MOST_LABELS = 600;
const LONGEST_LABEL = 16;

export function paint(canvas, view, scene) {
  const context = canvas.getContext("2d");
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, view.width, view.height);
  const inks = Object.fromEntries(
    ["ink", "quiet", "wire", "panel", "error", "accent"].map((name) => [name, colour(name)]),
  );
  const places = view.diagram.buses.map((_, index) => view.place(index));
  const unit = Math.min(Math.max(view.gap / 4.5, 1.4), 7);
  const brush = { ...scene, context, view, inks, places, unit };
  const inSight = [...places.keys()].filter((index) => view.shows(places[index], 20));
  paintBranches(brush);
  inSight.forEach((index) => paintBus(brush, index));
  inSight.forEach((index) => paintDevice(brush, index));
  if (view.gap >= LABELS_FROM_GAP && inSight.length <= MOST_LABELS) paintLabels(brush, inSight);
  for (const index of scene.marked.filter((each) => each >= 0))
    ring(brush, index, 2 * unit + 5, inks.accent);
}

function paintBranches({ context, view, inks, places, unit, colours, isClosed }) {
  const { buses, branches, geographic } = view.diagram;
  const batches = new Map();
  for (const branch of branches) {
    const closed = isClosed(branch);
    const tint = closed && colours.onBranches && colours.of(buses[branch.ends[1]].name)?.fill;
    const width =
      (branch.phases >= 3 && closed ? 2 : 1) * (unit < 2.5 ? 0.7 : 1) * (tint ? 1.5 : 1);
    const key = `${tint}${width}${closed}`;
    if (!batches.has(key)) batches.set(key, { tint, width, closed, path: new Path2D() });
    const [from, to] = branch.ends
      .toSorted((a, b) => buses[a].x - buses[b].x)
      .map((end) => places[end]);
    const { path } = batches.get(key);
    path.moveTo(...from);
    if (!geographic && branch.closed)
      path.lineTo(...(view.upright ? [to[0], from[1]] : [from[0], to[1]]));
    path.lineTo(...to);
  }
  for (const { tint, width, closed, path } of batches.values()) {
    Object.assign(context, { strokeStyle: tint || inks.wire, lineWidth: width });
    context.setLineDash(closed ? [] : [3, 4]);
    context.stroke(path);
  }
  context.setLineDash([]);
}

function radiusOf({ colours, unit }, bus) {
  const mark = colours.of(bus.name);
  if (mark) return unit * (0.7 + Math.sqrt(mark.size));
  return unit * (bus.filed_kw === null ? 0.35 : 0.7);
}

function paintBus(brush, index) {
  const { context, view, inks, places, unit, colours } = brush;
  const bus = view.diagram.buses[index];
  const [mark, radius] = [colours.of(bus.name), radiusOf(brush, bus)];
  if (radius < 0.8 || bus.device || bus.source) return;
  context.beginPath();
  context.arc(...places[index], radius, 0, 2 * Math.PI);
  context.fillStyle = mark?.fill ?? (bus.filed_kw === null ? inks.wire : inks.panel);
  context.fill();
  if (unit > 2.5 || !mark) ring(brush, index, radius, mark ? inks.quiet : inks.wire, 0.75);
  if (mark?.outside) ring(brush, index, radius + 2.5, inks.error, 1.5);
}

/** The source is a bar, an inverter a square, and a meter a diamond. */
function paintDevice(brush, index) {
  const { context, view, inks, places, unit, colours, offline } = brush;
  const bus = view.diagram.buses[index];
  if (!bus.device && !bus.source) return;
  const [half, mark, lost] = [
    Math.max(0.8 * unit, 3.2),
    colours.of(bus.name),
    offline.has(bus.device),
  ];
  context.save();
  context.translate(...places[index]);
  Object.assign(context, {
    fillStyle: inks.ink,
    strokeStyle: lost ? inks.error : inks.ink,
    lineWidth: 1.5,
  });
  if (bus.source) context.fillRect(...(view.upright ? [-15, -2, 30, 4] : [-2, -15, 4, 30]));
  if (bus.device) {
    if (bus.device_kind === "meter") context.rotate(Math.PI / 4);
    const shape = new Path2D();
    shape.rect(-half, -half, 2 * half, 2 * half);
    if (lost)
      shape.addPath(
        new Path2D(`M${-half},${-half}L${half},${half}M${half},${-half}L${-half},${half}`),
      );
    context.fillStyle = mark?.fill ?? inks.panel;
    context.fill(shape);
    context.stroke(shape);
  }
  context.restore();
  if (mark?.outside) ring(brush, index, 1.5 * half + 2.5, inks.error, 1.5);
}

/** Each name is written only where it would cover no other. */
function paintLabels(brush, indices) {
  const { context, view, inks, places, unit } = brush;
  const font = `11px ${getComputedStyle(context.canvas).fontFamily}`;
  Object.assign(context, {
    font,
    fillStyle: inks.quiet,
    strokeStyle: inks.panel,
    lineWidth: 3,
    lineJoin: "round",
  });
  const taken = [];
  for (const index of indices) {
    const bus = view.diagram.buses[index];
    const name =
      bus.name.length > LONGEST_LABEL ? `…${bus.name.slice(1 - LONGEST_LABEL)}` : bus.name;
    const [width, away] = [
      context.measureText(name).width,
      Math.max(radiusOf(brush, bus), unit) * 0.75 + 3,
    ];
    const [x, y] = [places[index][0] + away, places[index][1] - away];
    if (
      taken.some(
        (box) => x < box.x + box.width + 3 && box.x < x + width + 3 && Math.abs(y - box.y) < 11,
      )
    )
      continue;
    taken.push({ x, y, width });
    context.strokeText(name, x, y);
    context.fillText(name, x, y);
  }
}

function ring({ context, places }, index, radius, strokeStyle, lineWidth = 2) {
  Object.assign(context, { strokeStyle, lineWidth });
  context.beginPath();
  context.arc(...places[index], radius, 0, 2 * Math.PI);
  context.stroke();
}
