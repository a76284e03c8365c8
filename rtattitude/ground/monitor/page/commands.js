// Commands, for a viewer who has the token.

import { byId, element } from "./parts.js";

export function offerCommands({ commands, sensors }) {
  byId("unlock").hidden = commands !== "locked";
  byId("commands").hidden = commands !== "ready";
  byId("sensor").replaceChildren(...sensors.map((name) => element("option", "", name)));
}

async function send(order) {
  const answer = byId("answer");
  [answer.className, answer.textContent] = ["unknown", "sending…"];
  const { ok, text } = await fetch("command", { method: "POST", body: JSON.stringify(order) })
    .then((response) => response.json())
    .catch(() => ({ ok: false, text: "the monitor didn't take it" }));
  [answer.className, answer.textContent] = ok ? ["green", `● done: ${text}`] : ["red", `■ ${text}`];
}

for (const button of document.querySelectorAll("[data-do]")) {
  button.onclick = () => {
    const order = { do: button.dataset.do };
    if (order.do !== "reset") order.sensor = byId("sensor").value;
    if (confirm(`${button.textContent} ${order.sensor ?? "and lose the attitude"}?`)) send(order);
  };
}
