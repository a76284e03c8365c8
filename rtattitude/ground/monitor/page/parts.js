// Small pieces of the page. Text is only ever set as text, since anyone on the bus can write it.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

// Each level has its own shape and word, as well as its colour.
const MARKS = { green: "● ok", yellow: "▲ warn", red: "■ alarm", unknown: "? none" };
export const levelOf = (level) => (Object.hasOwn(MARKS, level) ? level : "unknown");
export const mark = (level) => element("span", "mark", MARKS[levelOf(level)]);
export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export function figure(value) {
  if (value == null) return "–";
  return Math.abs(value) >= 1000 ? value.toFixed(0) : String(Number(value.toPrecision(3)));
}

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 6000 ? `${(seconds / 60).toFixed(0)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function utc(milliseconds) {
  const time = new Date(milliseconds ?? NaN);
  return Number.isNaN(time.getTime()) ? "–" : time.toISOString().slice(0, 19).replace("T", " ");
}

export function press(chosen, buttons) {
  for (const button of buttons) button.setAttribute("aria-pressed", button === chosen);
}
