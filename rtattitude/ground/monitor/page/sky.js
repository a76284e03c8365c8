// The sky as seen from inside, in the azimuthal equidistant projection. Vectors are in ICRS axes.

import { byId, colour, element, press } from "./parts.js";

const DEGREE = Math.PI / 180;
const POLE = [0, 0, 1];
const TRACK_S = 600;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [0, 1, 2].map((k) => a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]);
const mix = (a, p, b, q) => a.map((each, k) => each * p + b[k] * q);
const unit = (a) => a.map((each) => each / (Math.hypot(...a) || 1));
const angle = (a, b) => Math.atan2(Math.hypot(...cross(a, b)), dot(a, b));
const direction = (ra, dec) => [
  Math.cos(dec * DEGREE) * Math.cos(ra * DEGREE),
  Math.cos(dec * DEGREE) * Math.sin(ra * DEGREE),
  Math.sin(dec * DEGREE),
];
// The direction, at right angles to `from`, that leads to `to`.
const toward = (from, to) => unit(mix(to, 1, from, -dot(from, to)));

let stars = [];
let isCloseUp = false;
let redraw = () => {};

export async function loadStars() {
  if (stars.length) return;
  const rows = await fetch("stars").then((answer) => answer.json()).catch(() => []);
  stars = rows.map(([ra, dec, magnitude]) => [direction(ra, dec), magnitude]);
}

const buttons = [byId("sky-whole"), byId("sky-close")];
for (const button of buttons) {
  button.onclick = () => {
    isCloseUp = button === buttons[1];
    press(button, buttons);
    redraw();
  };
}

class View {
  constructor(canvas, centre, up, reach) {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    this.pen = canvas.getContext("2d");
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, canvas.width / 2, canvas.height / 2);
    Object.assign(this.pen, { font: "12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    this.radius = Math.max(Math.min(width, height) / 2 - 2, 1);
    [this.centre, this.up, this.reach] = [centre, toward(centre, up), reach];
    this.right = cross(centre, this.up);
  }

  // What is out of reach is put at `limit` of the way to the edge.
  place(vector, limit = Infinity) {
    const [x, y] = [dot(vector, this.right), dot(vector, this.up)];
    const out = Math.min(angle(this.centre, vector) / this.reach, limit) * this.radius;
    return [(out * x) / (Math.hypot(x, y) || 1), (-out * y) / (Math.hypot(x, y) || 1)];
  }

  line(vectors, style, width = 1, dashes = []) {
    const { pen } = this;
    let isDown = false;
    pen.beginPath();
    for (const vector of vectors) {
      const isShown = vector && angle(this.centre, vector) < Math.min(2 * this.reach, 170 * DEGREE);
      if (isShown) pen[isDown ? "lineTo" : "moveTo"](...this.place(vector));
      isDown = isShown;
    }
    pen.setLineDash(dashes);
    [pen.strokeStyle, pen.lineWidth] = [style, width];
    pen.stroke();
  }

  disc([x, y], radius, style) {
    this.pen.beginPath();
    this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    this.pen.fillStyle = style;
    this.pen.fill();
  }

  label([x, y], text, style) {
    this.pen.fillStyle = style;
    this.pen.fillText(text, x, y);
  }
}

function circle(axis, height) {
  const north = toward(axis, Math.abs(axis[2]) > 0.999 ? [1, 0, 0] : POLE);
  const east = cross(north, axis);
  return Array.from({ length: 181 }, (_, k) => {
    const along = mix(north, Math.cos(2 * k * DEGREE), east, Math.sin(2 * k * DEGREE));
    return mix(along, Math.cos(height * DEGREE), axis, Math.sin(height * DEGREE));
  });
}

function drawBackground(view, zenith) {
  view.disc([0, 0], view.radius, "#060b14");
  view.pen.clip();
  for (const [vector, magnitude] of stars) {
    if ((isCloseUp || magnitude < 4.3) && angle(view.centre, vector) < view.reach) {
      const isUp = !zenith || dot(vector, zenith) > 0;
      view.disc(view.place(vector), Math.max(2.2 - 0.35 * magnitude, 0.6), isUp ? "#b9c6d8" : "#3a4452");
    }
  }
  for (const height of zenith ? [30, 60] : [-60, -30, 0, 30, 60]) {
    view.line(circle(zenith ?? POLE, height), "#2b3a4d", 1, [2, 4]);
  }
  if (!zenith) return;
  view.line(circle(zenith, 0), "#c9925a", 1.5);
  const beyond = circle(zenith, isCloseUp ? -2 : -8);
  [..."NESW"].forEach((name, k) => view.label(view.place(beyond[45 * k]), name, "#c9925a"));
}

// Each has its letter in it, so that the two can't be mistaken when they are close.
function drawBody(view, vector, name, style) {
  const place = view.place(vector, 0.94);
  view.disc(place, 8, style);
  view.label([place[0], place[1] + 1], name[0], "#000");
}

export function showSky(sky, history) {
  redraw = () => showSky(sky, history);
  if (!sky) return;
  const { boresight, footprints, zenith, sun, moon } = sky;
  const field = Math.max(...footprints.slice(0, 1).map(([, corners]) => angle(corners[0], corners[2])), 0.1);
  const view = isCloseUp
    ? new View(byId("sky-map"), boresight, zenith ?? POLE, 1.5 * field)
    : new View(byId("sky-map"), zenith ?? boresight, POLE, (zenith ? 112 : 150) * DEGREE);
  drawBackground(view, zenith);

  const { time, ra, dec } = history;
  const first = time.findIndex((each) => each > time.at(-1) - TRACK_S);
  const track = ra.slice(first).map((each, k) => (each == null ? null : direction(each, dec[first + k])));
  view.line(track, colour("blue"), 2);
  for (const [name, corners] of footprints) {
    view.line([...corners, corners[0]], colour("green"), 1.5);
    const places = corners.map((corner) => view.place(corner));
    const middle = places.reduce((sum, [x]) => sum + x / 4, 0);
    view.label([middle, Math.min(...places.map(([, y]) => y)) - 9], name, colour("green"));
  }
  view.label(view.place(boresight), "+", colour("text"));

  const notes = [[sun, "Sun", colour("yellow")], [moon, "Moon", "#dfe6ee"]].map(([body, name, style]) => {
    drawBody(view, body, name, style);
    const away = element("b", "", `${(angle(body, boresight) / DEGREE).toFixed(0)}°`);
    const height = zenith ? `, el ${(90 - angle(body, zenith) / DEGREE).toFixed(0)}°` : "";
    return element("span", "", `${name} `, away, ` away${height}`);
  });
  byId("sky-note").replaceChildren(...notes, element("span", "found", "— track"));
}
