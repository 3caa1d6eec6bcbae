// Names come from clients, so they only ever enter the page as text nodes.
const REFRESH_MS = 2000;
const PATIENCE_MS = 10000;
const TREND_POINTS = 60;
const DATABASES_SHOWN = 50;
const COLOURS = ["#2f6fde", "#e08a1e", "#1f9e78", "#a457d1", "#d6527c", "#2aa5c4", "#8a9420"];
// Built from the origin, because fetch refuses an address that carries a login.
const SOURCE = new URL("api/status", location.origin + location.pathname);

const byId = (id) => document.getElementById(id);
const sum = (items, read) => items.reduce((total, item) => total + read(item), 0);
const waiting = (database) => sum(database.pools, (pool) => pool.clients_waiting);
let trends = new Map();
let latest = null;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function coloured(className, index) {
  const node = element("span", className);
  node.style.setProperty("--colour", COLOURS[index % COLOURS.length]);
  return node;
}

function duration(us) {
  if (!us) return "–";
  if (us < 1e3) return `${us} µs`;
  if (us < 1e6) return `${(us / 1e3).toFixed(us < 1e4 ? 1 : 0)} ms`;
  if (us < 6e7) return `${(us / 1e6).toFixed(1)} s`;
  const minutes = Math.floor(us / 6e7);
  if (minutes < 60) return `${minutes}m${Math.floor(us / 1e6) % 60}s`;
  return `${Math.floor(minutes / 60)}h${minutes % 60}m`;
}

function table(className, headings, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", className, row("th", headings), ...rows.map((cells) => row("td", cells)));
}

// `shares` gives a pool's [busy, idle] backends on this meter.
function meter(className, label, size, pools, shares) {
  const bar = element("div", "bar");
  const add = (node, count, title) => {
    node.style.flexGrow = count;
    node.title = `${count} ${title}`;
    if (count > 0) bar.append(node);
  };
  let held = 0;
  pools.forEach((pool, index) => {
    const [busy, idle] = shares(pool);
    add(coloured("", index), busy, `held by ${pool.user}`);
    add(coloured("idle", index), idle, `idle, held by ${pool.user}`);
    held += busy + idle;
  });
  add(element("span"), size - held, "free");
  const figure = element("b", "", `${held} of ${size}`);
  return element("div", `meter ${className}`, element("span", "quiet", `${label} `), figure, bar);
}

function meters({ cap, pools }) {
  const size = cap ? cap.size : sum(pools, (pool) => pool.size);
  const budget = meter("", cap ? "Budget" : "Backends", size, pools, (pool) => {
    const main = pool.servers - pool.servers_on_reserve;
    const idle = Math.min(pool.servers_idle, main);
    return [main - idle, idle];
  });
  const row = element("div", "meters", budget);
  if (cap?.reserve_size || cap?.reserve_used) {
    const shares = (pool) => [pool.servers_on_reserve, 0];
    row.append(meter("reserve", "Reserve", cap.reserve_size, pools, shares));
  }
  return row;
}

function sparkline(values) {
  const [svg, line] = ["svg", "polyline"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag));
  const top = Math.max(...values, 1) * 1.1;
  const points = values.length > 1 ? values : [...values, ...values];
  const step = 150 / (points.length - 1);
  line.setAttribute("points", points.map((us, i) => `${i * step},${27 - 26 * us / top}`).join(" "));
  svg.append(line);
  return svg;
}

function badge(database) {
  if (database.pools.some((pool) => pool.paused)) return element("span", "badge warn", "Paused");
  if (waiting(database)) return element("span", "badge bad", `${waiting(database)} waiting`);
  if (database.cap?.reserve_used) return element("span", "badge warn", "On reserve");
  return element("span", "badge good", "No waiting");
}

function poolTable(pools) {
  return table(
    "figures",
    ["User", "Backends", "Busy", "Idle", "Reserve", "Guaranteed", "Clients", "Waiting",
      "Transaction p50", "p99", "Wait p99"],
    pools.map((pool, index) => [
      element("span", "", coloured("swatch", index), pool.user,
        element("span", "quiet", ` · ${pool.mode}`)),
      `${pool.servers} of ${pool.size}`, pool.servers_active, pool.servers_idle,
      pool.servers_on_reserve, pool.floor,
      pool.clients_idle + pool.clients_active + pool.clients_waiting,
      pool.clients_waiting ? element("b", "bad", pool.clients_waiting) : 0,
      ...[pool.transaction_p50_us, pool.transaction_p99_us, pool.wait_p99_us].map(duration),
    ]));
}

function waiters(database) {
  if (!database.longest_waiters.length) return [];
  const limits = database.waiting_by_limit.map(([limit, count]) => `${count} on ${limit}`);
  return [
    element("h3", "", "Longest waits"),
    element("div", "quiet", limits.join(" · ")),
    table("waiters", ["Client", "User", "Application", "Waited", "Why"],
      database.longest_waiters.map((each) => [
        `#c${each.client}`, each.user, element("bdi", "", each.application_name),
        duration(each.waited_us), each.explanation,
      ])),
  ];
}

function card(database) {
  const { cap, name } = database;
  const events = cap ? `${cap.evictions} evicted · ${cap.exhaustions} refused` : "";
  const heading = element("div", "heading", element("h2", "", name), badge(database),
    element("span", "quiet", events), element("span", "quiet trend", "Transaction p99"),
    element("b", "", duration(database.transaction_p99_us)), sparkline(trends.get(name)));
  return element("section", "", heading, meters(database), poolTable(database.pools),
    ...waiters(database));
}

function sharedCaps(caps) {
  if (!caps.length) return [];
  const rows = caps.map((cap) =>
    [`${cap.kind} ${cap.name}`, `${cap.held} of ${cap.size}`, cap.evictions, cap.exhaustions]);
  return [element("section", "", element("h2", "", "Caps across databases"),
    table("figures", ["Cap", "Backends", "Evicted", "Refused"], rows))];
}

function draw() {
  if (!latest) return;
  const wanted = byId("filter").value.toLowerCase();
  const names = (database) => [database.name, ...database.pools.map((pool) => pool.user)];
  const found = latest.databases
    .filter((database) => names(database).some((name) => name.toLowerCase().includes(wanted)));
  // Cards keep their places unless some must be left out; then those with waiters come first.
  if (found.length > DATABASES_SHOWN) found.sort((a, b) => !waiting(a) - !waiting(b));
  const cards = found.slice(0, DATABASES_SHOWN).map(card);
  const hidden = found.length - cards.length;
  if (hidden) cards.push(element("p", "quiet", `${hidden} more; use the filter to find them.`));
  if (!found.length) cards.push(element("p", "quiet", "No database matches."));
  byId("databases").replaceChildren(...cards, ...sharedCaps(latest.shared_caps));
  byId("summary").textContent = `${latest.version} · up ${duration(latest.uptime_us)}`;
}

function showState(tone, text) {
  Object.assign(byId("state"), { className: `badge ${tone}`, textContent: text });
  document.body.classList.toggle("stale", tone === "bad");
}

async function refresh() {
  try {
    const response = await fetch(SOURCE, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(await response.text());
    latest = await response.json();
    trends = new Map(latest.databases.map(({ name, transaction_p99_us: p99 }) =>
      [name, [...(trends.get(name) ?? []), p99].slice(-TREND_POINTS)]));
    draw();
    showState(...(latest.stopping ? ["warn", "Stopping"] : ["good", "Live"]));
  } catch (error) {
    showState("bad", `Not updating: ${error.message}`);
  }
  setTimeout(refresh, REFRESH_MS);
}

byId("filter").addEventListener("input", draw);
refresh();
