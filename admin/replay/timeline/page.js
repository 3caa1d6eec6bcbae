"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const [START, END, CLIENT, BACKEND, PEAK, NOTE, COUNT, FILLED] = [0, 1, 2, 3, 4, 5, 6, 7];
const GUTTER = 190, AXIS = 24, QUEUE_HEIGHT = 44;
// In drawing order. `top` and `height` are fractions of a lane; a mark has a fixed `width`.
const KINDS = {
  idle: { label: "idle", colour: "#e5e7eb", top: 0.1, height: 0.7 },
  connect: { label: "connecting", colour: "#9ca3af", top: 0.3, height: 0.3 },
  hold: { label: "held (a colour for each client)", colour: "#5b9bd5", top: 0.1, height: 0.7 },
  wait: { label: "clients waiting", colour: "#f0b24a" },
  reserve: { label: "on the reserve", colour: "#7c3aed", top: 0.8, height: 0.17 },
  handoff: { label: "hand-off", colour: "#111827", top: 0.1, height: 0.25, width: 1 },
  close: { label: "closed", colour: "#4b5563", top: 0, height: 0.9, width: 2 },
  evict: { label: "evicted", colour: "#047857", top: 0, height: 1, width: 5 },
  error: { label: "error", colour: "#dc2626", top: 0, height: 1, width: 3 },
};
const canvas = document.querySelector("canvas"), pen = canvas.getContext("2d");
const whole = Math.max(data.duration_us, 1);
const view = { from: 0, length: whole, scroll: 0, client: 0, hovered: null };

const laneCount = data.pools.reduce((sum, pool) => sum + pool.lanes.length, 0);
const laneHeight = laneCount > 40 ? 12 : 20;
const rows = [];
let fullHeight = 0;
function addRow(row) {
  rows.push({ ...row, y: fullHeight });
  fullHeight += row.height;
}
for (const pool of data.pools) {
  const peak = (pool.queue.wait ?? []).reduce((most, span) => Math.max(most, span[PEAK]), 0);
  addRow({ pool, tracks: pool.queue, peak, label: pool.name, height: QUEUE_HEIGHT, queue: true });
  for (const tracks of pool.lanes) {
    const lives = [...(tracks.connect ?? []), ...(tracks.idle ?? [])];
    const numbers = new Set(lives.map((span) => span[BACKEND]));
    const alone = numbers.size === 1 && !numbers.has(0);
    const label = alone ? `backend ${[...numbers][0]}` : "backends in turn";
    addRow({ pool, tracks, label, height: laneHeight });
  }
  fullHeight += 8;
}

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const plotWidth = () => Math.max(canvas.clientWidth - GUTTER - 10, 1);
const xOf = (us) => GUTTER + ((us - view.from) / view.length) * plotWidth();
const timeAt = (x) => view.from + ((x - GUTTER) / plotWidth()) * view.length;
const yOf = (row) => AXIS + row.y - view.scroll;
const seconds = (us) => `${+(us / 1e6).toFixed(6)} s`;
const spelt = (us) => (us < 1e6 ? `${+(us / 1e3).toFixed(3)} ms` : `${+(us / 1e6).toFixed(3)} s`);

function firstEndingAfter(track, us) {
  let low = 0, high = track.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (track[middle][END] < us) low = middle + 1;
    else high = middle;
  }
  return low;
}

function holdColour(span) {
  if (view.client && span[CLIENT] !== view.client) return "#cbd5e1";
  return span[CLIENT] ? `hsl(${(span[CLIENT] * 137.508) % 360} 55% 62%)` : "#64748b";
}

function drawTrack(row, name) {
  const kind = KINDS[name], track = row.tracks[name], y = yOf(row);
  let paintedTo = -Infinity, paintedPeak = 0;
  pen.fillStyle = kind.colour;
  for (let i = firstEndingAfter(track, view.from); i < track.length; i++) {
    const span = track[i];
    if (span[START] > view.from + view.length) break;
    const left = Math.max(xOf(span[START]), GUTTER);
    const right = Math.min(xOf(span[END]), canvas.clientWidth);
    // Skip what falls in a pixel already painted, unless it would stand out.
    const standsOut = name === "wait" ? span[PEAK] > paintedPeak : view.client && span[CLIENT] === view.client;
    if (right < paintedTo && !standsOut) continue;
    const width = Math.max(right - left, kind.width ?? 1);
    [paintedTo, paintedPeak] = [left + width, span[PEAK]];
    if (name === "wait") {
      const height = Math.max(2, ((row.height - 8) * span[PEAK]) / row.peak);
      pen.fillRect(Math.floor(left), y + row.height - 2 - height, Math.ceil(width) + 1, height);
      continue;
    }
    if (name === "hold") {
      pen.fillStyle = holdColour(span);
      pen.globalAlpha = span[COUNT] > 1 ? 0.25 + (0.75 * span[FILLED]) / (span[END] - span[START] || 1) : 1;
    }
    pen.fillRect(left, y + kind.top * row.height, width, row.queue ? 8 : kind.height * row.height);
    pen.globalAlpha = 1;
    if (name === "hold" && span[CLIENT] && width > 36 && row.height > 14) {
      pen.fillStyle = "#111827";
      pen.fillText(span[CLIENT], left + 4, y + row.height * 0.47, width - 6);
    }
  }
}

function drawLabel(row) {
  const y = yOf(row);
  pen.fillStyle = row.queue ? "#111827" : "#6b7280";
  if (!row.queue) return pen.fillText(row.label, 26, y + row.height / 2);
  pen.fillRect(0, y, canvas.clientWidth, 0.3);
  pen.font = "bold 13px system-ui, sans-serif";
  pen.fillText(row.label, 14, y + 14, GUTTER - 20);
  pen.font = "11px system-ui, sans-serif";
  pen.fillText(row.peak ? `up to ${row.peak} waiting` : "nobody waited", 14, y + 31);
}

function drawAxis() {
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, canvas.clientWidth, AXIS);
  const least = (view.length / plotWidth()) * 90, power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((n) => n * power).find((n) => n >= least);
  for (let us = Math.ceil(view.from / step) * step; us <= view.from + view.length; us += step) {
    pen.fillStyle = "#0000000f";
    pen.fillRect(xOf(us), 6, 1, canvas.clientHeight);
    pen.fillStyle = "#6b7280";
    pen.fillText(seconds(us), xOf(us) + 4, 13);
  }
}

function drawWaitBefore({ row, name, span }) {
  if (name === "wait" || span[COUNT] > 1) return;
  const left = Math.max(xOf(span[START] - span[PEAK]), GUTTER);
  pen.fillStyle = "#111827";
  pen.fillRect(left, yOf(row) + row.height / 2 - 1, Math.max(xOf(span[START]) - left, 0), 2);
}

function draw() {
  view.length = clamp(view.length, Math.min(50, whole), whole);
  view.from = clamp(view.from, 0, whole - view.length);
  view.scroll = clamp(view.scroll, 0, fullHeight + AXIS - canvas.clientHeight);
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  for (const row of rows) {
    if (yOf(row) + row.height < AXIS || yOf(row) > canvas.clientHeight) continue;
    drawLabel(row);
    for (const name in KINDS) if (row.tracks[name]) drawTrack(row, name);
  }
  if (view.hovered) drawWaitBefore(view.hovered);
  drawAxis();
  const followed = view.client ? `, following client ${view.client}` : "";
  byId("view").textContent =
    `Showing ${spelt(view.length)} from ${seconds(view.from)}${followed}.`;
}

function spanAt(event) {
  const y = event.clientY - canvas.getBoundingClientRect().top, x = event.clientX;
  const row = rows.find((each) => y >= yOf(each) && y < yOf(each) + each.height);
  if (!row || x < GUTTER || y < AXIS) return null;
  for (const name of ["error", "evict", "close", "hold", "wait", "connect", "reserve", "idle"]) {
    const track = row.tracks[name] ?? [], slack = KINDS[name].width ?? 0.5;
    const span = track[firstEndingAfter(track, timeAt(x - slack))];
    if (span && span[START] <= timeAt(x + slack)) return { row, name, span };
  }
  return null;
}

function describe({ row, name, span }) {
  const lines = [row.pool.name + (span[BACKEND] ? `, backend ${span[BACKEND]}` : "")];
  const merged = span[COUNT] > 1, client = span[CLIENT] ? `client ${span[CLIENT]}` : "";
  if (name === "wait") {
    lines.push(`${merged ? "up to " : ""}${span[PEAK]} waiting${client && `, first ${client}`}`);
  } else {
    const what = { hold: "held", idle: "open" }[name] ?? KINDS[name].label;
    lines.push(`${what}${merged ? ` ${span[COUNT]} times` : ""}${client && `: ${client}`}`);
    if (span[PEAK]) lines.push(`after waiting ${merged ? "up to " : ""}${spelt(span[PEAK])}`);
  }
  lines.push(`at ${seconds(span[START])}${span[FILLED] ? `, for ${spelt(span[FILLED])}` : ""}`);
  return [...lines, span[NOTE]].join("\n").trim();
}

function hover(event) {
  const tip = byId("tip");
  view.hovered = spanAt(event);
  tip.hidden = !view.hovered;
  if (tip.hidden) return;
  tip.textContent = describe(view.hovered);
  tip.style.left = `${clamp(event.clientX + 14, 0, innerWidth - tip.offsetWidth)}px`;
  tip.style.top = `${clamp(event.clientY + 14, 0, innerHeight - tip.offsetHeight)}px`;
}

function zoom(factor, x = GUTTER + plotWidth() / 2) {
  const anchor = timeAt(Math.max(x, GUTTER));
  const length = clamp(view.length * factor, Math.min(50, whole), whole);
  view.from = anchor - ((anchor - view.from) * length) / view.length;
  view.length = length;
}

function on(target, type, handler) {
  target.addEventListener(type, (event) => (handler(event), draw()), { passive: false });
}

let dragged = 0;
on(canvas, "pointerdown", () => (dragged = 0));
on(canvas, "pointermove", (event) => {
  if (event.buttons) {
    dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
    view.from -= (event.movementX / plotWidth()) * view.length;
    view.scroll -= event.movementY;
  }
  hover(event);
});
on(canvas, "pointerleave", () => ((view.hovered = null), (byId("tip").hidden = true)));
on(canvas, "click", (event) => dragged < 4 && (view.client = spanAt(event)?.span[CLIENT] ?? 0));
on(canvas, "dblclick", () => Object.assign(view, { length: whole, client: 0 }));
on(canvas, "wheel", (event) => {
  event.preventDefault();
  if (event.clientX < GUTTER) view.scroll += event.deltaY;
  else zoom(Math.exp(event.deltaY / 400), event.clientX);
});
const KEYS = {
  "+": () => zoom(0.5),
  "=": () => zoom(0.5),
  "-": () => zoom(2),
  0: () => Object.assign(view, { length: whole, client: 0 }),
  ArrowLeft: () => (view.from -= view.length / 5),
  ArrowRight: () => (view.from += view.length / 5),
  ArrowUp: () => (view.scroll -= 100),
  ArrowDown: () => (view.scroll += 100),
};
on(window, "keydown", (event) => KEYS[event.key]?.());
addEventListener("resize", draw);

for (const kind of Object.values(KINDS)) {
  const entry = byId("legend").appendChild(document.createElement("span"));
  entry.appendChild(document.createElement("i")).style.background = kind.colour;
  entry.append(kind.label);
}
byId("name").textContent = data.name;
byId("summary").textContent =
  `${data.messages.toLocaleString("en")} messages over ${spelt(data.duration_us)}.` +
  (data.grain_us ? ` Spans within ${spelt(data.grain_us)} are merged.` : "") +
  (data.truncated ? " The file was cut off." : "");
draw();
