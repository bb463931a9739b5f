// Pause, resume, probe now and abort. Abort acts at once; the others ask for a reason first.

import { control } from "../api.js";
import { button, h } from "../dom.js";
import { ask } from "./dialog.js";

const REASON = { label: "Reason, for the log (optional)", maxlength: 500 };

const QUESTIONS = {
  pause: {
    title: "Pause probing?",
    text: "A running cycle is aborted. None starts until someone resumes, even after a restart.",
    action: "Pause",
  },
  resume: {
    title: "Resume probing?",
    text: "Inverters will step again from the next scheduled cycle.",
    action: "Resume",
  },
  probe: {
    title: "Probe now?",
    text: "Inverters will step within seconds, inside the campaign's limits.",
    action: "Probe now",
  },
};

export function controls(feeder) {
  const problem = h("p.error", { role: "alert" });
  let paused = false;

  async function order(action) {
    problem.textContent = "";
    const reason = QUESTIONS[action] ? await ask({ ...QUESTIONS[action], field: REASON }) : "";
    if (reason === null) return;
    await control(feeder, action, reason).catch((error) => (problem.textContent = error.message));
  }

  const probe = button("Probe now", () => order("probe"));
  const pause = button("Pause", () => order(paused ? "resume" : "pause"));
  const abort = h(
    "button.danger",
    { type: "button", onclick: () => order("abort") },
    "Abort cycle",
  );
  const element = h("div.controls", h("div.actions", probe, pause, abort), problem);

  function show({ live, owner, paused_since }) {
    paused = Boolean(paused_since);
    element.hidden = !live && !owner; // a pause reaches another service through the store
    pause.textContent = paused ? "Resume" : "Pause";
    pause.classList.toggle("primary", paused);
    probe.disabled = paused || !live || Boolean(live.cycle);
    abort.disabled = !live?.cycle;
  }

  return Object.assign(element, { show });
}
