// Numbers and times as the operator reads them. Every time is UTC.

export function number(value, digits = 1) {
  if (value === null || value === undefined) return "–";
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return value.toLocaleString("en-US", { ...options, signDisplay: "negative" }).replace("-", "−");
}

/** The decimals that a sigma warrants. */
export function digitsFor(sigma) {
  return sigma > 0 ? Math.min(Math.max(1 - Math.floor(Math.log10(sigma)), 0), 4) : 2;
}

export function plusMinus(value, sigma) {
  return `${number(value, digitsFor(sigma))} ± ${number(sigma, digitsFor(sigma))}`;
}

export const kw = (load) => plusMinus(load.p_kw, load.p_sigma_kw);
export const kvar = (load) => plusMinus(load.q_kvar, load.q_sigma_kvar);
export const percent = (share) => `${Math.round(100 * share)}%`;
export const timeOfDay = (instant) => new Date(instant).toISOString().slice(11, 19);
export const dateTime = (instant) => new Date(instant).toISOString().slice(0, 19).replace("T", " ");
export const secondsBetween = (start, end) => (new Date(end) - new Date(start)) / 1000;

export function milliseconds(seconds) {
  if (seconds === null) return "–";
  return Math.abs(seconds) < 10 ? `${number(1000 * seconds, 0)} ms` : `${number(seconds, 0)} s`;
}

export function duration(seconds) {
  const units = [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ];
  const [unit, size] = units.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.max(Math.round(seconds / size), 0)} ${unit}`;
}

export function countdown(seconds) {
  const left = Math.max(Math.ceil(seconds), 0);
  const two = (part) => String(Math.floor(part) % 60).padStart(2, "0");
  const hours = Math.floor(left / 3600);
  return `${hours ? `${hours}:${two(left / 60)}` : Math.floor(left / 60)}:${two(left)}`;
}

export const SUPPORT = { readings: "readings", both: "readings and prior", prior: "prior only" };
