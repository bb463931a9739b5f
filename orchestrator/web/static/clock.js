// Text that keeps time by the service's clock, which may differ from this computer's.

import { h } from "./dom.js";
import { countdown, duration, timeOfDay } from "./format.js";

let aheadMs = 0;

export const serviceNow = () => Date.now() + aheadMs;

export function setClock(serviceTime) {
  const ahead = new Date(serviceTime) - Date.now();
  if (Math.abs(ahead - aheadMs) > 1000) aheadMs = ahead;
}

const WORDINGS = {
  until: (seconds) => countdown(seconds),
  ago: (seconds) => `${duration(-seconds)} ago`,
  valid: (seconds, at) => (seconds > 0 ? `valid until ${timeOfDay(at)}` : "expired"),
};

function update(element) {
  const seconds = (new Date(element.dateTime) - serviceNow()) / 1000;
  const words = WORDINGS[element.dataset.wording](seconds, element.dateTime);
  if (element.textContent !== words) element.textContent = words;
  element.classList.toggle("past", seconds <= 0);
  return element;
}

const ticking = (wording) => (at) => update(h("time", { datetime: at, "data-wording": wording }));
export const until = ticking("until");
export const ago = ticking("ago");
export const validity = ticking("valid");

/** How old an estimate is and whether it still holds, kept true while the page is open. */
export const freshness = (cycle) => [
  "measured ",
  ago(cycle.measured_at),
  ", ",
  validity(cycle.valid_until),
];

export function tick() {
  document.querySelectorAll("time[data-wording]").forEach(update);
  document.getElementById("clock").textContent = `${timeOfDay(serviceNow())} UTC`;
}
