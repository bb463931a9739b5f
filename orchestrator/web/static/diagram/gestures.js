// Mouse, touch and keyboard on the diagram.

const REACH = 18;
const DRAG_BEGINS = 4;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOMS = { "+": 1.6, "=": 1.6, "-": 1 / 1.6, 0: 0 };

/** `actions` has `redraw()`, `hover(index)`, `choose(index)`, `chosen()` and `open()`. */
export function addGestures(canvas, view, actions) {
  const pressed = new Map();
  let travelled = 0;
  const pointOf = (event) => [event.offsetX, event.offsetY];
  const busAt = (event) =>
    view.best(pointOf(event), (dx, dy) =>
      Math.hypot(dx, dy) < REACH ? Math.hypot(dx, dy) : Infinity,
    );

  function drag(event) {
    const [[x, y], [lastX, lastY]] = [pointOf(event), pressed.get(event.pointerId)];
    const [, other] = [...pressed].find(([id]) => id !== event.pointerId) ?? [];
    const reach = (fromX, fromY) => Math.hypot(fromX - other[0], fromY - other[1]) || 1;
    if (other) view.zoomBy(reach(x, y) / reach(lastX, lastY), other);
    else view.panBy(x - lastX, y - lastY);
    travelled += Math.hypot(x - lastX, y - lastY);
    pressed.set(event.pointerId, [x, y]);
    actions.redraw();
  }

  /** To the nearest bus in the arrow's direction, preferring those straight ahead. */
  function step([towardsX, towardsY]) {
    if (actions.chosen() < 0) return actions.choose(0);
    const next = view.best(view.place(actions.chosen()), (dx, dy) => {
      const ahead = dx * towardsX + dy * towardsY;
      return ahead > 0 ? ahead + 3 * Math.abs(dx * towardsY - dy * towardsX) : Infinity;
    });
    if (next >= 0) actions.choose(next);
  }

  const listeners = {
    pointerdown(event) {
      pressed.set(event.pointerId, pointOf(event));
      canvas.setPointerCapture(event.pointerId);
      travelled = 0;
    },
    pointermove: (event) =>
      pressed.has(event.pointerId) ? drag(event) : actions.hover(busAt(event)),
    pointerup: (event) => pressed.delete(event.pointerId),
    pointercancel: (event) => pressed.delete(event.pointerId),
    pointerleave: () => actions.hover(-1),
    click: (event) => travelled < DRAG_BEGINS && actions.choose(busAt(event)),
    wheel(event) {
      if (!event.ctrlKey && document.activeElement !== canvas) return; // the page is scrolling
      event.preventDefault();
      view.zoomBy(Math.exp(-event.deltaY / 300), pointOf(event));
      actions.redraw();
    },
    keydown(event) {
      const { key, ctrlKey, metaKey, altKey } = event;
      if (ctrlKey || metaKey || altKey) return;
      if (key in ARROWS) step(ARROWS[key]);
      else if (key in ZOOMS)
        view.zoomBy(ZOOMS[key], actions.chosen() < 0 ? undefined : view.place(actions.chosen()));
      else if (key === "Enter") actions.open();
      else if (key === "Escape") actions.choose(-1);
      else return;
      event.preventDefault();
      actions.redraw();
    },
  };
  for (const [type, listener] of Object.entries(listeners)) canvas.addEventListener(type, listener);
}
