"use strict";
// Users' text goes in only as text nodes.
const sections = JSON.parse(document.getElementById("data").textContent);
const [picker, search, found, panel] = ["section", "search", "found", "series"].map((id) =>
  document.getElementById(id));
const SHOWN = 25;
let section = 0;

const SHAPES = ["svg", "path", "circle", "line", "text"];
function make(tag, attributes, ...children) {
  const node = SHAPES.includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}

function number(value, signDisplay = "auto") {
  if (value === null) return "–";
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return value.toLocaleString("en", { ...digits, signDisplay }).replace("-", "−");
}
const signed = (value) => number(value, "exceptZero");
const change = (base, result) => (base === null || result === null ? "–" : signed(result - base));

function entry(id) {
  const [label, level, parents, base, result] = sections[section].series[id];
  const own = sections[section];
  return { id, label, level: own.levels[level], parents: parents.filter((one) => one in own.series), base, result };
}
const entries = () => (sections[section].entries ??= Object.keys(sections[section].series).map((id) => entry(+id)));
const link = (one) => make("a", { href: `#${section}/${one.id}` }, make("bdi", {}, one.label));
const byChange = (a, b) => Math.abs(b.result - b.base) - Math.abs(a.result - a.base);

const row = ([first, ...rest]) =>
  make("tr", {}, make("th", { scope: "row" }, first), rest.map((cell) => make("td", {}, cell)));
const table = (header, rows) =>
  make("table", {}, make("thead", {}, make("tr", {}, header.map((name) => make("th", {}, name)))),
    make("tbody", {}, rows.map(row)));

function listing(title, members) {
  const grid = table([title, "Base", "Reconciled", "Change"], []);
  const more = make("button", { type: "button" });
  function extend() {
    const body = grid.tBodies[0], from = body.rows.length;
    for (const one of members.slice(from, from ? from + 10 * SHOWN : SHOWN)) {
      body.append(row([link(one), number(one.base), number(one.result), change(one.base, one.result)]));
    }
    more.textContent = `Show more of ${members.length.toLocaleString("en")}`;
    more.hidden = body.rows.length === members.length;
    if (from) body.rows[from].querySelector("a").focus();
  }
  more.onclick = extend;
  extend();
  return make("div", {}, grid, more);
}

function ticks(low, high) {
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((size) => size * power >= rough);
  return [0, 1, 2, 3, 4].map((at) => (Math.ceil(low / step) + at) * step).filter((one) => one <= high);
}

function chart(grain, past, base, result, ends, coverage) {
  const [width, height, left, right, top, bottom] = [860, 260, 70, 45, 30, 25];
  const dates = [...grain.past, ...grain.dates], first = grain.past.length;
  const values = [past, base, result, ...ends].flat().filter((one) => one !== null);
  if (!values.length) return "";
  let [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const margin = 0.06 * (high - low || Math.abs(high) || 1);
  [low, high] = [low - margin, high + margin];
  const x = (at) => left + ((at + 0.5) / dates.length) * (width - left - right);
  const y = (value) => top + ((high - value) / (high - low)) * (height - top - bottom);
  const points = (own, from) => own.map((value, at) => (value === null ? null : [x(from + at), y(value)]));
  function line(own, from, kind) {
    const all = points(own, from);
    const d = all.map((point, at) => (point ? (all[at - 1] ? "L" : "M") + point : "")).join("");
    const alone = all.filter((point, at) => point && !all[at - 1] && !all[at + 1]);
    return [make("path", { class: `line ${kind}`, d }),
      ...alone.map(([cx, cy]) => make("circle", { class: `line ${kind}`, cx, cy, r: 3 }))];
  }
  const band = ends.flatMap((end, side) => (side ? points(end, first).reverse() : points(end, first))).filter(Boolean);
  const keys = [["line past", "Actual", first], ["line base", "Base", 1], ["line result", "Reconciled", 1],
    ["band", `${coverage} interval`, band.length]].filter((key) => key[2]);
  const marks = new Set([0, 1, 2, 3].map((part) => Math.round((part * (dates.length - 1)) / 3)));
  return make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "History and forecasts. The table below has the numbers." },
    band.length ? make("path", { class: "band", d: `M${band.join("L")}Z` }) : "",
    ticks(low, high).flatMap((value) => [
      make("line", { class: "grid", x1: left, x2: width - right, y1: y(value), y2: y(value) }),
      make("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value + 0))]),
    [...marks].map((at) => make("text", { x: x(at), y: height - 6, "text-anchor": "middle" }, dates[at].slice(0, 16))),
    keys.flatMap(([kind, name], at) => [
      make("path", { class: kind, d: `M${left + 130 * at},12h24${kind === "band" ? "v-2v4h-24z" : ""}` }),
      make("text", { x: left + 130 * at + 30, y: 16 }, name)]),
    line(past, 0, "past"), line(base, first, "base"), line(result, first, "result"));
}

function periods(details) {
  const { grains, coverage } = sections[section], body = make("div", {});
  const buttons = grains.map((grain) => make("button", { type: "button" }, grain.name));
  function choose(at) {
    const grain = grains[at], cut = (own) => own.slice(grain.start, grain.start + grain.dates.length);
    const [base, result, ...ends] = [details.base, details.result, ...(details.ends ?? [])].map(cut);
    const rows = grain.dates.map((date, i) => [date, number(base[i]), number(result[i]), change(base[i], result[i]),
      ...(ends.length ? [`${number(ends[0][i])} to ${number(ends[1][i])}`] : [])]);
    const header = ["Period", "Base", "Reconciled", "Change", ...(ends.length ? [`${coverage} interval`] : [])];
    buttons.forEach((button, own) => button.setAttribute("aria-pressed", own === at));
    body.replaceChildren(chart(grain, details.past[at], base, result, ends, coverage), ...why(details),
      make("h4", {}, rows.length > 1 ? `Each of its ${rows.length} periods` : "Its one period"),
      make("div", { class: "scroll", tabindex: 0, role: "region", "aria-label": "By period" }, table(header, rows)));
  }
  buttons.forEach((button, at) => (button.onclick = () => choose(at)));
  choose(0);
  return make("div", {}, grains.length > 1 ? buttons : [], body);
}

function why(details) {
  const heading = make("h4", {}, "Why it moved");
  if (!details.why) return [heading, make("p", {}, "It kept its base forecasts.")];
  const [period, size, base, summed, causes] = details.why;
  const own = summed === null ? "" : ` There it was ${number(base)}, but its parts summed to ${number(summed)}.`;
  return [heading, make("p", {}, `Its largest change is ${signed(size)}, at ${period}.${own}`),
    causes ? table(["Cause", "Effect"], causes.map(([text, effect]) => [text, signed(effect)]))
      : make("p", { class: "aside" }, "It shares the gaps of the sums that it is part of. This report has no split by cause for it.")];
}

function show(id) {
  const all = entries(), roots = all.filter((one) => !one.parents.length);
  const own = id in sections[section].series ? entry(id) : roots.length === 1 ? roots[0] : null;
  if (!own) {
    panel.replaceChildren(make("h3", { tabindex: -1 }, "The top series"), listing("Series", roots.sort(byChange)));
    return;
  }
  const details = sections[section].details[own.id], parts = new Map();
  for (const one of all.filter((one) => one.parents.includes(own.id))) {
    if (!parts.has(one.level)) parts.set(one.level, []);
    parts.get(one.level).push(one);
  }
  const above = own.parents.length ? own.parents.map((one) => link(entry(one)))
    : roots.length > 1 ? [link({ id: "top", label: "the top series" })] : [];
  const { grains } = sections[section], over = `Over all periods${grains.length > 1 ? ` (${grains[0].name})` : ""}`;
  panel.replaceChildren(
    make("h3", { tabindex: -1 }, make("bdi", {}, own.label)),
    make("p", { class: "lead" }, make("bdi", {}, own.level), above.flatMap((one, at) => [at ? " and of " : " · part of ", one])),
    make("p", {}, `${over}: ${number(own.base)} before, and ${number(own.result)} after reconciling.`),
    details ? periods(details) : make("p", { class: "aside" }, "Its periods were left out, to keep this file small."),
    ...[...parts].flatMap(([level, members]) =>
      [make("h4", {}, "Its parts, by ", make("bdi", {}, level)), listing(over, members.sort(byChange))]));
}

function route(isMove) {
  const [, which, id] = location.hash.match(/^#(\d+)\/(\w*)$/) ?? [];
  if (isMove && which === undefined && location.hash) return;
  section = picker.value = which in sections ? +which : 0;
  for (const part of document.querySelectorAll("[data-section]")) {
    part.classList.toggle("away", +part.dataset.section !== section);
  }
  search.value = "";
  found.replaceChildren();
  show(id ? +id : NaN);
  if (isMove && id) {
    panel.querySelector("h3").focus({ preventScroll: true });
    document.getElementById("explorer").scrollIntoView();
  }
}

const plain = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
search.oninput = () => {
  const words = plain(search.value).split(/\s+/).filter(Boolean);
  const hits = entries().filter((one) => words.every((word) => (one.text ??= plain(one.label)).includes(word)));
  hits.sort((a, b) => a.label.length - b.label.length);
  found.replaceChildren(!words.length ? "" : hits.length
    ? listing(`${hits.length.toLocaleString("en")} found`, hits) : make("p", {}, "No series in this report has that name."));
};
search.addEventListener("keydown", (event) => event.key === "Enter" && found.querySelector("a")?.click());
picker.onchange = () => (location.hash = `${picker.value}/`);
addEventListener("hashchange", () => route(true));
// A link to the series that is open already changes no address.
addEventListener("click", (event) => event.target.closest("a")?.hash === location.hash && route(true));
route(false);
