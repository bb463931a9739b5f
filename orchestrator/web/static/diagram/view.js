// Which part of the diagram is in sight, and where each bus falls on the canvas.

const MARGIN = 34;
const MOST_ZOOM = 400;
const WIDEST_CELL = { along: 90, across: 74 };

export class View {
  zoom = 1;
  pan = { x: 0, y: 0 };

  constructor(diagram) {
    this.diagram = diagram;
  }

  /** Lay the buses out for this size. A schematic stretches, and stands upright on a phone. */
  fit(width, height) {
    const { buses, geographic } = this.diagram;
    Object.assign(this, { width, height, upright: !geographic && height > width });
    const raw = buses.map(({ x, y }) => (this.upright ? [y, x] : [x, -y]));
    const [xs, ys] = [0, 1].map((axis) => extent(raw.map((point) => point[axis])));
    let scales = [(width - 2 * MARGIN) / xs.span, (height - 2 * MARGIN) / ys.span];
    if (geographic) scales = Array(2).fill(Math.min(...scales));
    else
      scales = scales.map((scale, axis) =>
        Math.min(scale, axis === Number(this.upright) ? WIDEST_CELL.along : WIDEST_CELL.across),
      );
    this.fitted = raw.map(([x, y]) => [(x - xs.middle) * scales[0], (y - ys.middle) * scales[1]]);
    this.fittedGap = geographic
      ? 0.5 * Math.sqrt((xs.span * ys.span) / buses.length) * scales[0]
      : Math.min(...scales);
  }

  /** About how many pixels lie between neighbouring buses. */
  get gap() {
    return this.fittedGap * this.zoom;
  }

  place(index) {
    const [x, y] = this.fitted[index];
    return [
      this.width / 2 + this.pan.x + x * this.zoom,
      this.height / 2 + this.pan.y + y * this.zoom,
    ];
  }

  shows([x, y], margin = 0) {
    return x >= -margin && y >= -margin && x <= this.width + margin && y <= this.height + margin;
  }

  zoomBy(factor, [x, y] = [this.width / 2, this.height / 2]) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    const keep = (pan, at) => (zoom === 1 ? 0 : at - ((at - pan) * zoom) / this.zoom);
    this.pan = {
      x: keep(this.pan.x, x - this.width / 2),
      y: keep(this.pan.y, y - this.height / 2),
    };
    this.zoom = zoom;
  }

  panBy(dx, dy) {
    if (this.zoom > 1) this.pan = { x: this.pan.x + dx, y: this.pan.y + dy };
  }

  reveal(index) {
    const [x, y] = this.place(index);
    if (!this.shows([x, y], -MARGIN / 2)) this.panBy(this.width / 2 - x, this.height / 2 - y);
  }

  /** The bus of least `cost(dx, dy, index)` from a point, or -1 if every cost is infinite. */
  best([x, y], cost) {
    let [found, least] = [-1, Infinity];
    this.fitted.forEach((_, index) => {
      const [busX, busY] = this.place(index);
      const each = cost(busX - x, busY - y, index);
      if (each < least) [found, least] = [index, each];
    });
    return found;
  }
}

function extent(values) {
  const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  return { middle: (low + high) / 2, span: high - low || 1e-9 };
}
