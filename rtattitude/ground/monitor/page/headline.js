// The mode, the ages and the angles.

import { byId, duration, element, figure, levelOf, utc } from "./parts.js";

const ANGLES = { ra: "RA", dec: "Dec", roll: "Roll", az: "Azimuth", el: "Elevation" };
const SIGNS = { green: "●", yellow: "▲", red: "■" };

const tiles = Object.entries(ANGLES).map(([key, name]) => {
  const [value, sigma] = [element("span", "value", "–"), element("span", "sigma", "")];
  value.id = key;
  byId("angles").append(element("div", "angle", element("span", "name", name), value, sigma));
  return { key, value, sigma };
});

function arc(arcsec) {
  if (arcsec == null) return "\u00a0";
  return arcsec < 1000 ? `± ${Number(arcsec.toPrecision(2))}″` : `± ${figure(arcsec / 3600)}°`;
}

const ago = (seconds, more) => (seconds == null ? "none" : `${duration(seconds + more)} ago`);

// `since` is how long ago the news came, so the ages go on counting when no more does.
export function showHeadline(news, vehicle, since) {
  const [level, mode] = [levelOf(news.level), news.mode.replace("_", " ").toUpperCase()];
  document.body.classList.toggle("stale", !news.live);
  document.title = `${mode} · ${vehicle}`;
  byId("banner").className = level;
  setText(byId("mode"), `${SIGNS[level]} ${mode}`);
  byId("vehicle").textContent = vehicle + (news.via_downlink ? " · by downlink" : "");
  byId("attitude-age").textContent = ago(news.attitude_age_s, since);
  byId("fix-age").textContent = ago(news.fix_age_s, since);
  byId("resets").textContent = news.resets ?? "–";
  byId("sun-angle").textContent = news.sun_angle_deg == null ? "–" : `${news.sun_angle_deg.toFixed(1)}° away`;
  byId("time").textContent = utc(news.t_ms);
  for (const { key, value, sigma } of tiles) {
    const [degrees, arcsec] = news.angles[key] ?? [];
    value.textContent = degrees == null ? "–" : `${degrees.toFixed(key === "roll" ? 4 : 5)}°`;
    sigma.textContent = arc(arcsec);
  }
  const notices = news.alarms.slice(0, 4).map((text) => element("p", "red", `■ ${text}`));
  if (news.alarms.length > 4) notices.push(element("p", "red", `■ and ${news.alarms.length - 4} more`));
  if (news.why) notices.unshift(element("p", level, news.why));
  if (notices.map((each) => each.textContent).join("") !== byId("notices").textContent) {
    byId("notices").replaceChildren(...notices);
  }
}

// A screen reader speaks at each change, so there must be none without cause.
function setText(place, text) {
  if (place.textContent !== text) place.textContent = text;
}
