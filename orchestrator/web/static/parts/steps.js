// The steps of a cycle: as a live strip, and as a timeline afterwards.

import { h } from "../dom.js";
import { number, secondsBetween, timeOfDay } from "../format.js";
import { serviceNow } from "../clock.js";

const STEPS = ["check", "plan", "arm", "probe", "collect", "estimate", "report"];

/** `timeline` is that of the running cycle, or else of the last. */
export function stepStrip(timeline, running) {
  const item = (name) => {
    const step = timeline.findLast((each) => each.step === name);
    const current = running && step && step === timeline.at(-1);
    const state = current ? "current" : step ? "done" : "ahead";
    return h(
      `li.${state}`,
      { "aria-current": current && "step" },
      h("b", name),
      h("small", step?.detail),
    );
  };
  return h(`ol.steps${running ? ".running" : ""}`, { "aria-label": "Steps" }, STEPS.map(item));
}

export function timelineOf({ timeline }) {
  const [start, endOf] = [timeline[0].began_at, (step) => step.ended_at ?? serviceNow()];
  const whole = Math.max(secondsBetween(start, endOf(timeline.at(-1))), 0.001);
  const share = (from, to) => `${(100 * secondsBetween(from, to)) / whole}%`;
  const row = (step) => {
    const style = {
      marginLeft: share(start, step.began_at),
      width: share(step.began_at, endOf(step)),
    };
    const took = step.ended_at
      ? `${number(secondsBetween(step.began_at, step.ended_at), 2)} s`
      : "…";
    return h(
      "li",
      { title: `Began at ${timeOfDay(step.began_at)} UTC` },
      h("b", step.step),
      h("span.track", h(`i.${step.step}`, { style })),
      h("span.numeric", took),
      h("small", step.detail),
    );
  };
  return h("ol.timeline", timeline.map(row));
}
