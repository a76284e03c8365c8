// Strip charts, on one time axis.

import { byId, colour, element, figure, press, utc } from "./parts.js";

const KEPT_S = 1800;
const HEIGHT = 92;
// Lines differ in their dashes as well as their colours.
const STYLES = [
  { stroke: "#ffb454", sign: "━", dash: [] },
  { stroke: "#62b6ff", sign: "╍", dash: [6, 3] },
  { stroke: "#d79bff", sign: "┅", dash: [2, 3] },
];

const axes = (name) => ({ X: `${name}_x`, Y: `${name}_y`, Z: `${name}_z` });
// A coarse sensor's are about the vector that it measures, and not the body's axes.
const rows = (name) => ({ level: `${name}_x`, upward: `${name}_y`, along: `${name}_z` });
const error = (title, axis) => ({ title, lines: { error: `error_${axis}` }, band: `band_${axis}` });
const CHARTS = [
  { title: "Rate, °/s", lines: axes("rate") },
  { title: "Sigma, ″", lines: axes("sigma"), isSize: true },
  { title: "Bias, °/h", lines: axes("bias") },
  { title: "Stars", lines: { matched: "matched", found: "found" }, isSize: true },
  { title: "Residuals", lines: { px: "star_noise", "χ²/n": "innovation" }, isSize: true },
  { title: "Latency, ms", lines: { attitude: "latency", fix: "lag" }, isSize: true },
  error("Roll in ±3σ, ″", "x"),
  error("About Y in ±3σ, ″", "y"),
  error("About Z in ±3σ, ″", "z"),
];

export const history = {}; // by column
let columns = [];
let span = 60;
let held = null; // while paused: the times shown, and the history as it was

// One that the edge would cut is left out.
const timeLabels = (plot, times) =>
  times.map((each) => (plot.over.clientWidth - plot.valToPos(each, "x") < 22 ? "" : utc(each * 1000).slice(11)));

class Chart {
  constructor(layout) {
    Object.assign(this, layout);
    this.legend = Object.keys(this.lines).map((_, k) => {
      const made = element("span", "");
      made.style.color = STYLES[k].stroke;
      return made;
    });
    this.panel = element("div", "chart", element("h3", "", this.title, ...this.legend));
    byId("charts").append(this.panel);
    this.plot = new uPlot(this.options(), [[]], this.panel);
    this.plot.over.ondblclick = () => pause(false);
    const fit = () => this.panel.clientWidth && this.plot.setSize({ width: this.panel.clientWidth, height: HEIGHT });
    new ResizeObserver(fit).observe(this.panel);
  }

  options() {
    const axis = { stroke: colour("quiet"), font: "10px system-ui, sans-serif", gap: 2, ticks: { show: false } };
    axis.grid = { stroke: colour("line"), width: 1 };
    const plain = { points: { show: false }, width: 1.5 };
    const edge = { ...plain, stroke: "#5d6b7c", width: 1 };
    const lines = Object.keys(this.lines).map((_, k) => ({ ...plain, ...STYLES[k] }));
    const fromZero = (_, least, most) => [Math.min(least ?? 0, 0), 1.1 * most || 1];
    return {
      width: 300,
      height: HEIGHT,
      padding: [6, 4, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, sync: { key: "time" }, drag: { setScale: false } },
      scales: { x: { time: true, auto: false }, y: this.isSize ? { range: fromZero } : {} },
      series: [{}, ...lines, ...(this.band ? [edge, edge] : [])],
      bands: this.band ? [{ series: [2, 3], fill: "#91a1b422" }] : [],
      axes: [
        { ...axis, size: 20, gap: 6, space: 75, values: timeLabels },
        { ...axis, size: 40, space: 20, values: (_, values) => values.map(figure) },
      ],
      hooks: { setSelect: [(plot) => zoom(plot)], setCursor: [() => this.describe()] },
    };
  }

  show(table, [min, max]) {
    const first = Math.max(table.time.findIndex((each) => each >= min) - 1, 0);
    const part = (name) => table[name].slice(first);
    const data = [part("time"), ...Object.values(this.lines).map(part)];
    if (this.band) {
      this.panel.hidden = !table[this.band].some((each) => each != null); // there is no truth
      data.push(part(this.band), part(this.band).map((each) => (each == null ? null : -each)));
    }
    this.plot.batch(() => {
      this.plot.setData(data, false);
      this.plot.setScale("x", { min, max });
    });
    this.describe();
  }

  // The values under the pointer, or else the latest.
  describe() {
    const { data, cursor } = this.plot ?? {};
    Object.keys(this.lines).forEach((name, k) => {
      const value = data?.[k + 1]?.at(cursor.idx ?? -1);
      this.legend[k].textContent = `${STYLES[k].sign} ${name} ${figure(value == null ? null : Number(value.toPrecision(2)))}`;
    });
  }
}

const charts = CHARTS.map((layout) => new Chart(layout));
// A short history is spread across the chart.
function latest({ time }) {
  const end = time.at(-1);
  return [end - Math.min(span, Math.max(end - time[0], 10)), end];
}

function draw() {
  const table = held?.table ?? history;
  if (table.time?.length) for (const chart of charts) chart.show(table, held?.times ?? latest(table));
}

function pause(isPaused) {
  held = isPaused ? (held ?? { table: structuredClone(history), times: null }) : null;
  byId("paused").hidden = !isPaused;
  byId("pause").textContent = isPaused ? "Resume" : "Pause";
  draw();
}

function zoom(plot) {
  const { left, width } = plot.select;
  if (width < 5) return;
  const times = [left, left + width].map((each) => plot.posToVal(each, "x"));
  for (const chart of charts) chart.plot.setSelect({ width: 0, height: 0 }, false);
  pause(true);
  held.times = times;
  draw();
}

byId("pause").onclick = () => pause(!held);
const spans = document.querySelectorAll("[data-span]");
for (const button of spans) {
  button.onclick = () => {
    span = Number(button.dataset.span);
    if (held) held.times = null;
    press(button, spans);
    draw();
  };
}

// Each aiding sensor has a chart of its own, after the others.
export function chartInnovations({ aiding, coarse }) {
  for (const chart of charts.splice(CHARTS.length)) {
    chart.plot.destroy();
    chart.panel.remove();
  }
  const lines = (name) => (coarse.includes(name) ? rows(name) : axes(name));
  charts.push(...aiding.map((name) => new Chart({ title: `${name} innovation, σ`, lines: lines(name) })));
}

export function startHistory(names) {
  columns = names;
  for (const name of names) history[name] = [];
}

export function addRows(rows) {
  for (const row of rows) {
    // If the monitor's clock is set back, what came before can't share the axis.
    if (row[0] <= history.time.at(-1)) startHistory(columns);
    columns.forEach((name, k) => history[name].push(row[k]));
  }
  const old = history.time.findIndex((each) => each > history.time.at(-1) - KEPT_S);
  if (old > 100) for (const name of columns) history[name].splice(0, old);
  if (!held && !document.hidden) draw();
}
