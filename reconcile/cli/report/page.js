"use strict";
// The report's explorer. `_explorer.py` describes its data. Users' text goes in only as text nodes.

const sections = JSON.parse(document.getElementById("data").textContent);
const picker = document.getElementById("section");
const explorer = document.getElementById("explorer");
const search = document.getElementById("search");
const found = document.getElementById("found");
const panel = document.getElementById("series");

const RESULT_NAME = panel.dataset.resultName; // "Reconciled", or "Planned".
const FIRST_ROWS = 25; // Of a list of series. "Show more" adds MORE_ROWS.
const MORE_ROWS = 250;
const SVG_TAGS = ["svg", "path", "circle", "line", "text"];
const CHART = { width: 860, height: 260, left: 70, right: 45, top: 30, bottom: 25, keyWidth: 130 };

let sectionNumber = 0;
const section = () => sections[sectionNumber];

// Elements and numbers

function make(tag, attributes, ...children) {
  const node = SVG_TAGS.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}

function tableRow([first, ...rest]) {
  const cells = rest.map((cell) => make("td", {}, cell));
  return make("tr", {}, make("th", { scope: "row" }, first), cells);
}

function table(header, rows) {
  const headerRow = make("tr", {}, header.map((name) => make("th", {}, name)));
  return make("table", {}, make("thead", {}, headerRow), make("tbody", {}, rows.map(tableRow)));
}

/** Write four digits, or the whole number if that has more. */
function number(value, signDisplay = "auto") {
  if (value === null) return "–";
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return value.toLocaleString("en", { ...digits, signDisplay }).replace("-", "−");
}

function signed(value) {
  return number(value, "exceptZero");
}

/** Return the cells for a forecast before and after reconciling, and for its change. */
function beforeAndAfter(base, result) {
  const change = base === null || result === null ? null : result - base;
  return [number(base), number(result), signed(change)];
}

// Lists of series

function seriesWithId(id) {
  const { series, levels } = section();
  const [label, level, parents, base, result] = series[id];
  const listedParents = parents.filter((parent) => parent in series);
  return { id, label, level: levels[level], parents: listedParents, base, result };
}

function allSeries() {
  section().allSeries ??= Object.keys(section().series).map((id) => seriesWithId(Number(id)));
  return section().allSeries;
}

function link(series) {
  return make("a", { href: `#${sectionNumber}/${series.id}` }, make("bdi", {}, series.label));
}

function byChange(first, second) {
  return Math.abs(second.result - second.base) - Math.abs(first.result - first.base);
}

/** Return a table of series, which grows on request. */
function listing(title, members) {
  const list = table([title, "Base", RESULT_NAME, "Change"], []);
  const body = list.tBodies[0];
  const more = make("button", { type: "button" }, `Show more of ${members.length.toLocaleString("en")}`);

  function addRows(count) {
    const start = body.rows.length;
    for (const series of members.slice(start, start + count)) {
      body.append(tableRow([link(series), ...beforeAndAfter(series.base, series.result)]));
    }
    more.hidden = body.rows.length === members.length;
  }

  more.onclick = () => {
    const firstNew = body.rows.length;
    addRows(MORE_ROWS);
    body.rows[firstNew].querySelector("a").focus();
  };
  addRows(FIRST_ROWS);
  return make("div", {}, list, more);
}

// The chart

/** Return up to five round values between `low` and `high`. */
function ticks(low, high) {
  const roughStep = (high - low) / 4;
  const power = 10 ** Math.floor(Math.log10(roughStep));
  const step = power * [1, 2, 5, 10].find((size) => size * power >= roughStep);
  const first = Math.ceil(low / step);
  return [0, 1, 2, 3, 4].map((count) => (first + count) * step).filter((value) => value <= high);
}

/** Return the range of the `values` with a margin, and what places a period and a value. */
function scaleFor(values, nPeriods) {
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const margin = 0.06 * (most - least || Math.abs(most) || 1);
  const low = least - margin;
  const high = most + margin;
  const { width, height, left, right, top, bottom } = CHART;
  const x = (period) => left + ((period + 0.5) / nPeriods) * (width - left - right);
  const y = (value) => top + ((high - value) / (high - low)) * (height - top - bottom);
  return { low, high, x, y };
}

/** Return [x, y] for each value from the period `start` on, or null for a missing one. */
function pointsOf(values, start, scale) {
  return values.map((value, step) => (value === null ? null : [scale.x(start + step), scale.y(value)]));
}

/** Draw a line that breaks at missing points. A point with no neighbour is a dot. */
function line(points, kind) {
  let path = "";
  const dots = [];
  points.forEach((point, index) => {
    if (!point) return;
    const command = points[index - 1] ? "L" : "M";
    path += command + point;
    if (!points[index - 1] && !points[index + 1]) {
      dots.push(make("circle", { class: `line ${kind}`, cx: point[0], cy: point[1], r: 3 }));
    }
  });
  return [make("path", { class: `line ${kind}`, d: path }), ...dots];
}

function valueAxis(scale) {
  return ticks(scale.low, scale.high).flatMap((value) => {
    const y = scale.y(value);
    const label = number(value + 0); // Adding zero turns −0 into 0.
    return [
      make("line", { class: "grid", x1: CHART.left, x2: CHART.width - CHART.right, y1: y, y2: y }),
      make("text", { x: CHART.left - 6, y: y + 4, "text-anchor": "end" }, label),
    ];
  });
}

function dateAxis(dates, scale) {
  const periods = new Set([0, 1, 2, 3].map((third) => Math.round((third * (dates.length - 1)) / 3)));
  return [...periods].map((period) => {
    const place = { x: scale.x(period), y: CHART.height - 6, "text-anchor": "middle" };
    return make("text", place, dates[period].slice(0, "2024-03-31 17:00".length));
  });
}

function legend(hasPast, hasBand) {
  const keys = [["line base", "Base"], ["line result", RESULT_NAME]];
  if (hasPast) keys.unshift(["line past", "Actual"]);
  if (hasBand) keys.push(["band", `${section().coverage} interval`]);
  return keys.flatMap(([kind, name], index) => {
    const x = CHART.left + CHART.keyWidth * index;
    const shape = kind === "band" ? "h24v-2v4h-24z" : "h24";
    return [make("path", { class: kind, d: `M${x},12${shape}` }), make("text", { x: x + 30, y: 16 }, name)];
  });
}

/** Draw one stretch of a series. `lower` and `upper` are empty if it has no interval. */
function chart(stretch, { past, base, result, lower, upper }) {
  const values = [past, base, result, lower, upper].flat().filter((value) => value !== null);
  if (!values.length) return "";
  const dates = [...stretch.past, ...stretch.dates];
  const nPast = stretch.past.length;
  const scale = scaleFor(values, dates.length);
  const outline = [...pointsOf(lower, nPast, scale), ...pointsOf(upper, nPast, scale).reverse()].filter(Boolean);
  const hasBand = outline.length > 0;
  const attributes = {
    viewBox: `0 0 ${CHART.width} ${CHART.height}`,
    role: "img",
    "aria-label": "History and forecasts. The table below has the numbers.",
  };
  return make(
    "svg",
    attributes,
    hasBand ? make("path", { class: "band", d: `M${outline.join("L")}Z` }) : "",
    valueAxis(scale),
    dateAxis(dates, scale),
    legend(past.length > 0, hasBand),
    line(pointsOf(past, 0, scale), "past"),
    line(pointsOf(base, nPast, scale), "base"),
    line(pointsOf(result, nPast, scale), "result"),
  );
}

// One series

/** Return the values of a series' `details` in the stretch with this number. */
function valuesIn(details, stretchNumber) {
  const { start, dates } = section().stretches[stretchNumber];
  const cut = (values) => values.slice(start, start + dates.length);
  const [lower, upper] = details.ends ?? [[], []];
  return {
    past: details.past[stretchNumber],
    base: cut(details.base),
    result: cut(details.result),
    lower: cut(lower),
    upper: cut(upper),
  };
}

function periodTable(stretch, { base, result, lower, upper }) {
  const header = ["Period", "Base", RESULT_NAME, "Change"];
  const rows = stretch.dates.map((date, period) => [date, ...beforeAndAfter(base[period], result[period])]);
  if (lower.length) {
    header.push(`${section().coverage} interval`);
    rows.forEach((row, period) => row.push(`${number(lower[period])} to ${number(upper[period])}`));
  }
  const heading = rows.length > 1 ? `Each of its ${rows.length} periods` : "Its one period";
  const frame = { class: "scroll", tabindex: 0, role: "region", "aria-label": "By period" };
  return [make("h4", {}, heading), make("div", frame, table(header, rows))];
}

function whyItMoved(details) {
  const heading = make("h4", {}, "Why it moved");
  if (!details.why) return [heading, make("p", {}, "It kept its base forecasts.")];
  const [period, change, base, summed, causes] = details.why;
  let text = `Its largest change is ${signed(change)}, at ${period}.`;
  if (summed !== null) text += ` There it was ${number(base)}, but its parts summed to ${number(summed)}.`;
  if (!causes) {
    const aside = "It shares the gaps of the sums that it is part of. This report has no split by cause for it.";
    return [heading, make("p", {}, text), make("p", { class: "aside" }, aside)];
  }
  const rows = causes.map(([cause, effect]) => [cause, signed(effect)]);
  return [heading, make("p", {}, text), table(["Cause", "Effect"], rows)];
}

/** Return a series' chart and periods, with a button for each stretch if there are several. */
function periodsOf(series) {
  const { stretches } = section();
  const details = section().details[series.id];
  if (!details) return make("p", { class: "aside" }, "Its periods were left out, to keep this file small.");
  const body = make("div", {});
  const buttons = stretches.map((stretch) => make("button", { type: "button" }, stretch.name));

  function choose(chosen) {
    const stretch = stretches[chosen];
    const values = valuesIn(details, chosen);
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
    body.replaceChildren(chart(stretch, values), ...whyItMoved(details), ...periodTable(stretch, values));
  }

  buttons.forEach((button, index) => (button.onclick = () => choose(index)));
  choose(0);
  return make("div", {}, stretches.length > 1 ? buttons : [], body);
}

/** Name a series' level, and link to the series above it. */
function placeOf(series, nRoots) {
  const above = series.parents.map(seriesWithId);
  if (!above.length && nRoots > 1) above.push({ id: "top", label: "the top series" });
  const links = above.flatMap((parent, index) => [index ? " and of " : " · part of ", link(parent)]);
  return make("p", { class: "lead" }, make("bdi", {}, series.level), links);
}

/** Return a heading and a list for each level just below a series. */
function partsOf(series, title) {
  const byLevel = new Map();
  for (const part of allSeries().filter((other) => other.parents.includes(series.id))) {
    if (!byLevel.has(part.level)) byLevel.set(part.level, []);
    byLevel.get(part.level).push(part);
  }
  return [...byLevel].flatMap(([level, parts]) => [
    make("h4", {}, "Its parts, by ", make("bdi", {}, level)),
    listing(title, parts.sort(byChange)),
  ]);
}

/** Show the series with this id. For any other id, show the top one, or list those at the top. */
function show(id) {
  const roots = allSeries().filter((series) => !series.parents.length);
  const isKnown = id in section().series;
  if (!isKnown && roots.length !== 1) {
    panel.replaceChildren(make("h3", { tabindex: -1 }, "The top series"), listing("Series", roots.sort(byChange)));
    return;
  }
  const series = isKnown ? seriesWithId(id) : roots[0];
  const { stretches } = section();
  let overAll = "Over all periods";
  if (stretches.length > 1) overAll += ` (${stretches[0].name})`;
  panel.replaceChildren(
    make("h3", { tabindex: -1 }, make("bdi", {}, series.label)),
    placeOf(series, roots.length),
    make("p", {}, `${overAll}: ${number(series.base)} base, and ${number(series.result)} ${RESULT_NAME.toLowerCase()}.`),
    periodsOf(series),
    ...partsOf(series, overAll),
  );
}

// Moving about

/** Show what the address names, as in "#0/12". After a click, which `isMove`, also scroll there. */
function route(isMove) {
  const [, wantedSection, id] = location.hash.match(/^#(\d+)\/(\w*)$/) ?? [];
  const isOtherAnchor = wantedSection === undefined && location.hash;
  if (isMove && isOtherAnchor) return;
  sectionNumber = wantedSection in picker.options ? Number(wantedSection) : 0;
  picker.value = sectionNumber;
  for (const part of document.querySelectorAll("[data-section]")) {
    part.classList.toggle("away", Number(part.dataset.section) !== sectionNumber);
  }
  explorer.hidden = !section(); // A ratio has only an opening.
  if (explorer.hidden) return;
  search.value = "";
  found.replaceChildren();
  show(id ? Number(id) : NaN);
  if (isMove && id) {
    panel.querySelector("h3").focus({ preventScroll: true });
    explorer.scrollIntoView();
  }
}

/** Drop accents and capitals, so that "cafe" finds "Café". */
function searchable(text) {
  return text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
}

function searchResults(query) {
  const words = searchable(query).split(/\s+/).filter(Boolean);
  if (!words.length) return "";
  const hits = allSeries().filter((series) => {
    series.searchable ??= searchable(series.label);
    return words.every((word) => series.searchable.includes(word));
  });
  if (!hits.length) return make("p", {}, "No series in this report has that name.");
  hits.sort((first, second) => first.label.length - second.label.length);
  return listing(`${hits.length.toLocaleString("en")} found`, hits);
}

search.addEventListener("input", () => found.replaceChildren(searchResults(search.value)));
search.addEventListener("keydown", (event) => {
  if (event.key === "Enter") found.querySelector("a")?.click();
});
picker.addEventListener("change", () => (location.hash = `${picker.value}/`));
addEventListener("hashchange", () => route(true));
addEventListener("click", (event) => {
  // A link to the series that is open already changes no address.
  if (event.target.closest("a")?.hash === location.hash) route(true);
});
route(false);
