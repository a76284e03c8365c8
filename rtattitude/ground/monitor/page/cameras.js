// Each camera's latest picture, with its stars marked.

import { byId, colour, duration, element, figure } from "./parts.js";

const WIDTH = 800;
// By a star's fate.
const FATES = [
  { name: "found", sign: "□", colour: "blue" },
  { name: "matched", sign: "○", colour: "green" },
  { name: "rejected", sign: "✕", colour: "red" },
];

class Camera {
  constructor(number, { name, size_px: [width, height] }) {
    this.number = number;
    this.scale = WIDTH / width;
    this.canvas = element("canvas", "");
    [this.canvas.width, this.canvas.height] = [WIDTH, Math.round(height * this.scale)];
    this.age = element("span", "tools");
    this.figures = element("p", "figures");
    const title = element("h2", "", `Camera ${name}`, this.age);
    this.panel = element("section", "camera", title, this.canvas, this.figures);
  }

  show(news) {
    this.panel.classList.toggle("old", !news.live);
    this.age.textContent =
      news.age_s == null ? "no picture" : `${news.live ? "" : "OLD: "}${duration(news.age_s)} ago`;
    this.canvas.hidden = news.age_s == null;
    // A picture's marks come a moment after it. Until then the last picture stays.
    if (!(news.preview && !news.stars && this.hadStars && news.age_s < 0.7)) this.draw(news);
  }

  async draw(news) {
    const time = news.preview?.t_ns;
    if (time && time !== this.time) {
      if (this.isLoading) return; // on a slow link, pictures are skipped
      this.isLoading = true;
      const image = new Image();
      image.src = `preview/${this.number}?t_ns=${time}`;
      const isLoaded = await image.decode().then(() => true, () => false);
      this.isLoading = false;
      if (!isLoaded) return;
      [this.image, this.time] = [image, time];
    }
    const pen = this.canvas.getContext("2d");
    pen.fillStyle = "#000";
    pen.fillRect(0, 0, this.canvas.width, this.canvas.height);
    if (time) pen.drawImage(this.image, ...news.preview.window_px.map((each) => each * this.scale));
    for (const [x, y, fate] of news.stars ?? []) this.markStar(pen, x + 0.5, y + 0.5, fate);
    this.hadStars = Boolean(news.stars);
    this.describe(news);
  }

  markStar(pen, x, y, fate) {
    const { width, height, clientWidth, clientHeight } = this.canvas;
    const pixel = Math.max(width / (clientWidth || width), height / (clientHeight || height));
    const [u, v, r] = [x * this.scale, y * this.scale, 5 * pixel];
    pen.beginPath();
    if (fate === 1) pen.arc(u, v, r, 0, 2 * Math.PI);
    else if (fate === 0) pen.rect(u - r + 2, v - r + 2, 2 * r - 4, 2 * r - 4);
    else for (const way of [-r, r]) pen.moveTo(u - r, v - way), pen.lineTo(u + r, v + way);
    [pen.strokeStyle, pen.lineWidth] = [colour(FATES[fate].colour), pixel];
    pen.stroke();
  }

  describe({ stars, preview, status }) {
    const item = (name, value, className = "") =>
      element("span", className, `${name} `, element("b", "", value));
    const items = [];
    if (stars) {
      for (const fate of [1, 0, 2]) {
        const { name, sign } = FATES[fate];
        const count = stars.filter((star) => star[2] === fate).length;
        items.push(item(`${sign} ${fate ? name : "unmatched"}`, String(count), name));
      }
    } else if (status) {
      items.push(item("matched", `${status.matched} of ${status.stars}`));
    }
    if (preview) {
      items.push(
        item("star width", preview.star_width_px ? `${preview.star_width_px.toFixed(1)} px` : "–"),
        item("sky", `${figure(preview.sky)} ± ${figure(preview.noise)}`),
        item("saturated", `${(100 * preview.saturated).toFixed(3)} %`),
        item("exposure", `${figure(1000 * preview.exposure_s)} ms`),
      );
    }
    this.figures.replaceChildren(...items);
  }
}

let cameras = null;

export function forgetCameras() {
  cameras = null;
}

export function showCameras(news) {
  if (!cameras) {
    cameras = news.map((each, number) => new Camera(number, each));
    byId("cameras").replaceChildren(...cameras.map((camera) => camera.panel));
    document.querySelector("main").classList.toggle("no-cameras", !cameras.length);
  }
  cameras.forEach((camera, number) => camera.show(news[number]));
}
