// The table, the parallel coordinates and the updates. Users' text is only ever set as text.
"use strict";

const PAGE = 20, MOST_LINES = 400, POLL_MS = 1000;
const HTML_PARTS = ["standing", "analysis", "record"]; // the templates have escaped these
const AXES = { height: 300, top: 75, bottom: 20, margin: 45, leastGap: 60 };
const COMPARE = {
  "<=": (a, b) => a <= b, ">=": (a, b) => a >= b, "!=": (a, b) => a !== b,
  "<": (a, b) => a < b, ">": (a, b) => a > b, "=": (a, b) => a === b,
};
const byId = (id) => document.getElementById(id);
const view = { columns: [], ranks: [], rows: [], sort: null, sign: 1, page: 0 };

function unpacked(text) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  return new Float64Array(bytes.buffer);
}

const short = (value, digits) => (Number.isNaN(value) ? "" : String(+value.toPrecision(digits)));
const cell = (column, value, digits = 6) => column.labels?.[value] ?? short(value, digits);

// "name < 3" compares a column. Anything else is looked for in the columns of text.
function test(term) {
  const parts = term.match(/^(.+?)\s*(<=|>=|!=|<|>|=)\s*(.*)$/);
  const column = parts && view.columns.find((c) => c.name === parts[1]);
  if (column) {
    const compare = COMPARE[parts[2]], { labels, values } = column;
    return labels ? (row) => compare(labels[values[row]], parts[3])
      : (row) => compare(values[row], Number(parts[3]));
  }
  const texts = view.columns.filter((c) => c.labels);
  const hits = texts.map((c) => c.labels.map((t) => t.toLowerCase().includes(term.toLowerCase())));
  return (row) => texts.some((c, k) => hits[k][c.values[row]]);
}

function select() {
  const terms = byId("filter").value.split(",").map((term) => term.trim()).filter(Boolean);
  const tests = terms.map(test);
  view.rows = [...view.ranks.keys()].filter((row) => tests.every((passes) => passes(row)));
  const keys = view.columns.find((c) => c.name === view.sort)?.values ?? view.ranks;
  const isBlank = (row) => Number.isNaN(keys[row]);
  view.rows.sort((a, b) => isBlank(a) - isBlank(b) || view.sign * (keys[a] - keys[b]) || 0);
  drawTable();
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function heading({ name }) {
  const button = element("button", name), th = element("th", button);
  if (name === view.sort) th.ariaSort = view.sign > 0 ? "ascending" : "descending";
  button.onclick = () => {
    Object.assign(view, { sign: name === view.sort ? -view.sign : 1, sort: name, page: 0 });
    select();
  };
  return th;
}

function drawTable() {
  const last = Math.max(0, Math.ceil(view.rows.length / PAGE) - 1), table = byId("table");
  view.page = Math.min(view.page, last);
  const line = (row) => element("tr", ...view.columns.map((c) => element("td", cell(c, c.values[row]))));
  table.tHead.replaceChildren(element("tr", ...view.columns.map(heading)));
  table.tBodies[0].replaceChildren(...view.rows.slice(view.page * PAGE).slice(0, PAGE).map(line));
  byId("count").textContent = `${view.rows.length} of ${view.ranks.length}, page ${view.page + 1}`;
  byId("back").disabled = view.page === 0;
  byId("next").disabled = view.page === last;
}

function drawAxes() {
  const columns = view.columns.filter((c) => c.axis);
  const canvas = byId("axes"), { height, top, bottom, margin, leastGap } = AXES;
  const room = canvas.parentElement.clientWidth - 2 * margin - leastGap;
  const gap = Math.min(Math.max(leastGap, room / (columns.length - 1)), 30000 / columns.length);
  Object.assign(canvas, { width: 2 * margin + leastGap + gap * (columns.length - 1), height });
  const pen = canvas.getContext("2d", { willReadFrequently: true });

  // The better half of the lines are the best rows, and the others stand for all the rest.
  const ranked = view.rows.toSorted((a, b) => view.ranks[a] - view.ranks[b]);
  const most = Math.min(MOST_LINES, 20000 / columns.length), stride = Math.ceil((2 * ranked.length) / most);
  const rows = ranked.filter((_, k) => ranked.length <= most || k < most / 2 || k % stride === 0);
  const ends = columns.map(({ values }) => {
    const known = rows.map((row) => values[row]).filter(Number.isFinite);
    return known.length ? [Math.min(...known), Math.max(...known)] : [NaN, NaN];
  });
  rows.toReversed().forEach((row, k) => {
    pen.beginPath();
    columns.forEach(({ values }, j) => {
      const [low, high] = ends[j], share = high > low ? (values[row] - low) / (high - low) : 0.5;
      pen.lineTo(margin + gap * j, height - bottom - share * (height - top - bottom));
    });
    const isBest = k === rows.length - 1;
    pen.strokeStyle = isBest ? "#d62728" : `hsl(210 60% ${90 - (60 * k) / rows.length}% / 0.6)`;
    pen.lineWidth = isBest ? 2 : 1;
    pen.stroke();
  });
  columns.forEach((column, j) => {
    const x = margin + gap * j;
    pen.fillRect(x, top, 1, height - top - bottom);
    pen.textAlign = "center";
    pen.fillText(cell(column, ends[j][1], 3), x, top - 4, gap - 6);
    pen.fillText(cell(column, ends[j][0], 3), x, height - 6, gap - 6);
    pen.save();
    pen.translate(x, top - 18);
    pen.rotate(-0.5);
    Object.assign(pen, { textAlign: "left", font: "12px sans-serif" });
    pen.fillText(column.name, 0, 0, 100);
    pen.restore();
  });
}

function show(data) {
  view.columns = data.columns.map((column) => ({ ...column, values: unpacked(column.values) }));
  view.ranks = unpacked(data.ranks);
  select();
  drawAxes();
}

async function poll(version) {
  try {
    const news = await (await fetch(`news${location.search}&version=${version}`)).json();
    byId("notice").textContent = news.notice ?? "";
    if (news.version) {
      for (const part of HTML_PARTS) byId(part).innerHTML = news[part] ?? "";
      show(news);
      version = news.version;
    }
  } catch {
    byId("notice").textContent = "The watcher has ended. This page shows what it last sent.";
    return;
  }
  setTimeout(poll, POLL_MS, version);
}

byId("filter").oninput = () => { view.page = 0; select(); drawAxes(); };
byId("back").onclick = () => { view.page -= 1; drawTable(); };
byId("next").onclick = () => { view.page += 1; drawTable(); };
const first = JSON.parse(byId("data").textContent);
if (first.live) poll("");
else show(first);
