// Health, quality and events.

import { byId, duration, element, figure, levelOf, mark, utc } from "./parts.js";

const KEPT_EVENTS = 300;
const ORDER = { red: 0, yellow: 1, unknown: 2, green: 3 };

function row(level, name, note, ...cells) {
  const parts = name.split(/(?<=[._])/).flatMap((part) => [part, element("wbr", "")]);
  const label = element("td", "", ...parts, note ? element("small", "", note) : "");
  const rest = cells.map((text) => element("td", "", text));
  return element("tr", levelOf(level), element("td", "", mark(level)), label, ...rest);
}

function angle(arcsec) {
  if (arcsec == null) return "";
  const [size, unit] = arcsec < 60 ? [arcsec, "″"] : arcsec < 3600 ? [arcsec / 60, "′"] : [arcsec / 3600, "°"];
  return `${size.toFixed(size < 10 ? 1 : 0)}${unit}`;
}

// The worst first, so that it is never scrolled out of sight.
const worstFirst = (items) =>
  [...items].sort((a, b) => ORDER[levelOf(a.level)] - ORDER[levelOf(b.level)]);

export function showHealth(healths, indicators) {
  const rows = worstFirst(healths).map((each) => {
    const rejected = Object.entries(each.rejections ?? {});
    const lost = rejected.reduce((sum, [, count]) => sum + count, each.drops ?? 0);
    const figures = each.age_s == null ? ["–", "–", "–", "–"] : [figure(each.rate_hz), duration(each.age_s), angle(each.off_arcsec), lost];
    const made = row(each.level, each.name, each.reason, ...figures.map(String));
    made.title = rejected.map(([reason, count]) => `${count} ${reason}`).join(", ");
    return made;
  });
  byId("health").tBodies[0].replaceChildren(...rows);
  byId("quality").tBodies[0].replaceChildren(
    ...worstFirst(indicators).map(({ level, name, value, yellow, red }) =>
      row(level, name, "", ...[value, yellow, red].map(figure)),
    ),
  );
}

export function addEvents(events) {
  const list = byId("events");
  for (const { t_ns, level, text } of events) {
    const time = element("time", "", utc(t_ns / 1e6).slice(11));
    list.prepend(element("li", levelOf(level), time, mark(level), element("span", "", text)));
  }
  while (list.children.length > KEPT_EVENTS) list.lastChild.remove();
}
