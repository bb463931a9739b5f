// Keeps a page current. Events only prompt a fresh read, so a lost one can do no harm.

import { call } from "./api.js";
import { serviceNow } from "./clock.js";
import { timeOfDay } from "./format.js";

const POLL_MS = 10_000;
const RETRY_MS = 2000;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Call `refresh` after events and every so often, never twice at once, until `signal` aborts. */
export async function keepFresh(refresh, { feeder, signal, gapMs = 150, kinds = null }) {
  let wake;
  let freshAt = serviceNow();
  const nextPrompt = () => new Promise((resolve) => (wake = resolve));
  let prompted = nextPrompt();
  listen(feeder, signal, (kind) => (!kind || !kinds || kinds.includes(kind)) && wake());
  while (!signal.aborted) {
    await Promise.race([prompted, sleep(POLL_MS)]);
    prompted = nextPrompt();
    if (signal.aborted || document.hidden) continue;
    try {
      await refresh();
      freshAt = serviceNow();
      showLoss(null);
    } catch (error) {
      if (!signal.aborted)
        showLoss(`${error.message} This is how things stood at ${timeOfDay(freshAt)} UTC.`);
    }
    await sleep(gapMs);
  }
}

export function showLoss(words) {
  const banner = document.getElementById("lost");
  banner.hidden = !words;
  banner.textContent = words;
  document.body.classList.toggle("stale", Boolean(words));
}

/** Also prompts on connecting and on losing the stream. EventSource could not send the token. */
async function listen(feeder, signal, prompt) {
  while (!signal.aborted) {
    // A browser has few connections for each host, so a hidden tab gives its own back.
    const shown = new AbortController();
    document.addEventListener("visibilitychange", () => shown.abort(), { signal: shown.signal });
    if (!document.hidden) {
      await readEvents(feeder, AbortSignal.any([signal, shown.signal]), prompt).catch(() => {});
      prompt();
    }
    await sleep(RETRY_MS);
    shown.abort();
  }
}

async function readEvents(feeder, signal, prompt) {
  const response = await call(["events"], { feeder }, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  prompt();
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    for (const [, kind] of chunk.value.matchAll(/^event: (\w+)$/gm)) prompt(kind);
  }
}
