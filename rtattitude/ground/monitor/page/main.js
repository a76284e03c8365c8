// Keeps the connection to the monitor, and says so at once when it is lost.

import { forgetCameras, showCameras } from "./cameras.js";
import { addRows, chartInnovations, history, startHistory } from "./charts.js";
import { offerCommands } from "./commands.js";
import { showHeadline } from "./headline.js";
import { byId } from "./parts.js";
import { loadStars, showSky } from "./sky.js";
import { addEvents, showHealth } from "./tables.js";

const SILENT_S = 1.5;
const GIVE_UP_S = 12;
const RETRY_MS = 1000;
const LOST = { mode: "no link", level: "red", live: false, alarms: [], why: "this page has lost the monitor, and is trying again." };

let socket = null;
let vehicle = "";
let headline = null;
let heardAt = 0;
let openedAt = 0;

const now = () => performance.now() / 1000;

function take({ welcome, headline: news, rows, events, details }) {
  if (welcome) {
    vehicle = welcome.vehicle;
    startHistory(welcome.columns);
    chartInnovations(welcome);
    byId("events").replaceChildren();
    forgetCameras();
    offerCommands(welcome);
    loadStars();
    return;
  }
  if (news) [headline, heardAt] = [news, now()];
  refresh();
  addEvents(events);
  addRows(rows);
  if (details) {
    showHealth(details.health, details.quality);
    showCameras(details.cameras);
    showSky(details.sky, history);
  }
  socket.send("shown"); // the monitor waits for this, so that nothing old can queue up
}

function refresh() {
  const since = now() - heardAt;
  const isLost = since > SILENT_S || socket?.readyState !== WebSocket.OPEN;
  if (!headline && now() < SILENT_S) return;
  document.body.classList.toggle("cut-off", isLost);
  showHeadline(isLost ? { angles: {}, ...headline, ...LOST } : headline, vehicle, isLost ? since : 0);
  if (socket && now() - Math.max(heardAt, openedAt) > GIVE_UP_S) reconnect();
}

function connect() {
  const address = new URL("socket", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  [socket, openedAt] = [new WebSocket(address), now()];
  socket.onmessage = (message) => take(JSON.parse(message.data));
  socket.onclose = reconnect;
}

function reconnect() {
  socket.onclose = socket.onmessage = null;
  socket.close();
  socket = null;
  setTimeout(connect, RETRY_MS);
}

connect();
setInterval(refresh, 200);
