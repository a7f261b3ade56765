// @ts-check
// Names, keys and errors come from outside. They enter the page only as text nodes.

/**
 * @typedef {{failures: number, repairs: number, conflicts: number, missed_writes: number}} Counts
 * @typedef {{bytes: number, limit_bytes: number, items: number, evictions: number,
 *   evicted_age_seconds: ?number, evicts_young_items: boolean}} Memory
 * @typedef {{bounds_seconds: number[], counts: number[]}} Latencies
 * @typedef {{key: string, requests: number, bytes: number}} HotKey
 * @typedef {{name: string, pool: string, witness: boolean, address: string, zone: ?string,
 *   state: "up" | "syncing" | "down", reason: ?string, for_seconds: number, version: ?string, latency_seconds: ?number,
 *   backlog: number, counts: Counts, memory: ?Memory, round_trips: Latencies}} Member
 * @typedef {{name: string, nodes: number, age_seconds: ?number, error: ?string}} Source
 * @typedef {{targets: string[], keys_total: number, keys_checked: number,
 *   keys_repaired: number}} Sweep
 * @typedef {{address: string, stale: boolean, copied: boolean, keys_checked: number,
 *   keys_total: number, error: ?string}} OldServer
 * @typedef {{state: "forwarding" | "copying" | "complete", switching: boolean,
 *   old_servers: OldServer[]}} Migration
 * @typedef {{connections: number, requests: number, errors: number, get_hits: number,
 *   get_misses: number}} Traffic
 * @typedef {{name: string, prefixes: string[], ready: boolean, plain_cache: boolean,
 *   replicas: number, ring: string, sweep: ?Sweep, migration?: Migration}} Pool
 * @typedef {{nodes: Member[], pools: Pool[], ready: boolean, migration?: Migration,
 *   warnings: string[], sources: Source[], traffic: Traffic, show_key_names: boolean,
 *   hot_keys: HotKey[], uptime_seconds: number, version: string}} Report
 * @typedef {(total: (report: Report) => number) => number} Rate How fast a total has just grown.
 * @typedef {"good" | "fair" | "bad"} Tone
 */

const POINTS = 60;
/** By requests, and as many again by bytes. */
const KEYS_SHOWN = 4;
/** Round trips are shown for the time of this many reports. */
const REPORTS_KEPT = 10;
const PERIOD_MS = 1000;
const TIMEOUT_MS = 5000;
const SVG = "http://www.w3.org/2000/svg";
/** @type {Record<Member["state"], Tone>} */
const TONES = { up: "good", syncing: "fair", down: "bad" };
/** @type {Record<Migration["state"], string>} */
const MIGRATION_STATES = {
  forwarding: "The old servers answer every request.",
  copying: "The nodes answer, and fetch the keys that they lack from the old servers.",
  complete: "The nodes answer, and nothing is left to copy.",
};

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {number} value */
const whole = (value) => value.toLocaleString("en", { maximumFractionDigits: 0 });

/** @param {string} tag @param {string} className @param {(Node | string)[]} children */
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @param {(Node | string)[]} children */
const cell = (...children) => element("td", "", ...children);
/** @param {string} text */
const number = (text) => element("td", "number", text);
/** @param {HTMLElement[]} cells */
const row = (...cells) => element("tr", "", ...cells);
/** @param {Tone} tone @param {string} text */
const badge = (tone, text) => element("span", `badge ${tone}`, text);

/** @param {number} bytes */
const size = (bytes) => (bytes < 2 ** 20 ? `${whole(bytes / 2 ** 10)} KiB` : `${whole(bytes / 2 ** 20)} MiB`);

/** @param {number} seconds */
function span(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/**
 * Adds a chart to the page, and returns the function that gives it its next point.
 * @param {string} title
 * @param {(rate: Rate) => number} measure NaN leaves a gap.
 * @param {(value: number) => string} format
 * @param {number} floor The least that the top of the scale can be.
 * @returns {(rate: Rate) => void}
 */
function chart(title, measure, format, floor) {
  const [latest, scale] = [element("strong", "", "–"), element("small", "", "\u00a0")];
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS(SVG, tag));
  svg.setAttribute("viewBox", `0 -4 ${POINTS - 1} 108`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.append(path);
  byId("charts").append(element("figure", "", element("figcaption", "", title), latest, svg, scale));
  const values = Array.from({ length: POINTS }, () => NaN);
  return (rate) => {
    const value = measure(rate);
    values.shift();
    values.push(value);
    const top = Math.max(floor, ...values.filter(Number.isFinite));
    /** @param {number} y @param {number} x */
    const step = (y, x) => `${Number.isFinite(values[x - 1]) ? "L" : "M"}${x} ${100 - (100 * y) / top}h0`;
    path.setAttribute("d", values.map((y, x) => (Number.isFinite(y) ? step(y, x) : "")).join(""));
    latest.textContent = Number.isFinite(value) ? format(value) : "–";
    scale.textContent = `last minute, 0 to ${format(top)}`;
  };
}

/** @param {Rate} rate */
function hitRate(rate) {
  const hits = rate((report) => report.traffic.get_hits);
  return hits / (hits + rate((report) => report.traffic.get_misses));
}

/** @param {Report} report */
const repairs = (report) => report.nodes.reduce((sum, node) => sum + node.counts.repairs, 0);

const charts = [
  chart("Requests per second", (rate) => rate((report) => report.traffic.requests), whole, 10),
  chart("Hit rate", hitRate, (share) => `${Number((100 * share).toFixed(1))}%`, 1),
  chart("Repairs per second", (rate) => rate(repairs), whole, 10),
  chart("Errors per second", (rate) => rate((report) => report.traffic.errors), whole, 10),
];

/** @type {Report[]} The oldest first. */
const reports = [];

/** @param {Member} node */
function recentP99({ name, pool, round_trips: { bounds_seconds, counts } }) {
  const before = reports[0].nodes.find((node) => node.name === name && node.pool === pool)?.round_trips.counts ?? [];
  const recent = counts.map((count, bucket) => Math.max(0, count - (before[bucket] ?? 0)));
  let left = 0.99 * recent.reduce((sum, count) => sum + count, 0);
  if (left === 0) return "–";
  const bound = bounds_seconds[recent.findIndex((count) => (left -= count) <= 0)];
  return bound === undefined ? `> ${bounds_seconds.at(-1)} s` : `≤ ${1000 * bound} ms`;
}

/** @param {Member} node */
function nameCell({ name, pool, witness }) {
  const notes = [...(pool === "default" ? [] : [`pool ${pool}`]), ...(witness ? ["witness"] : [])];
  return cell(name, element("small", "", notes.join(", ")));
}

/** @param {Pool} pool */
function poolRow({ name, prefixes, ready, plain_cache, replicas, ring, migration }) {
  return row(
    cell(name),
    cell(ready ? badge("good", "ready") : badge("bad", "not ready"), migration ? ` migration ${migration.state}` : ""),
    cell(prefixes.join(" ") || "all others"),
    cell(plain_cache ? "1, a plain cache" : whole(replicas)),
    cell(ring),
  );
}

/** @param {Member} node */
function memoryRows(node) {
  const { memory } = node;
  if (memory === null) return [];
  const { bytes, limit_bytes, items, evictions, evicted_age_seconds: age } = memory;
  const bar = Object.assign(element("progress", ""), { max: Math.max(1, limit_bytes), value: bytes });
  const evicted = age === null ? "–" : badge(memory.evicts_young_items ? "bad" : "good", `${span(age)} unused`);
  const counts = [items, evictions].map(whole).map(number);
  return [row(nameCell(node), cell(bar, ` ${size(bytes)} of ${size(limit_bytes)}`), ...counts, element("td", "number", evicted))];
}

/** @param {Member} node */
function nodeRow(node) {
  const { failures, missed_writes, repairs, conflicts } = node.counts;
  return row(
    nameCell(node),
    cell(badge(TONES[node.state], node.state), ` ${span(node.for_seconds)}`, element("small", "", node.reason ?? "")),
    ...[node.address, node.zone, node.version].map((text) => cell(text ?? "–")),
    number(node.latency_seconds === null ? "–" : `${(1000 * node.latency_seconds).toFixed(2)} ms`),
    number(recentP99(node)),
    ...[failures, missed_writes, node.backlog, repairs, conflicts].map(whole).map(number),
  );
}

/** @param {Source} source */
function sourceRow(source) {
  const state = source.error === null ? badge("good", "ok") : badge("bad", "failing");
  const age = source.age_seconds === null ? "" : ` listed ${span(source.age_seconds)} ago`;
  return row(cell(source.name), cell(state, age), number(whole(source.nodes)));
}

/** @param {Tone} tone @param {string} text */
function showVerdict(tone, text) {
  Object.assign(byId("verdict"), { className: `badge ${tone}`, textContent: text });
  document.title = `memquorum: ${text}`;
}

/** @param {OldServer} old @param {Migration["state"]} state */
function copyCell(old, state) {
  if (old.copied) return cell(`all ${whole(old.keys_checked)}`);
  if (state !== "copying" || old.stale) return cell("–");
  if (old.keys_total === 0) return cell("as they are used");
  const bar = Object.assign(element("progress", ""), { max: old.keys_total, value: old.keys_checked });
  return cell(bar, ` ${whole(old.keys_checked)} of about ${whole(old.keys_total)}`);
}

/** @param {OldServer} old */
function oldServerBadge(old) {
  if (old.stale) return badge("bad", "stale");
  return old.error === null ? badge("good", "up") : badge("bad", "down");
}

/** @param {Migration | undefined} migration */
function showMigration(migration) {
  byId("migration").hidden = migration === undefined;
  if (migration === undefined) return;
  const { state, switching, old_servers } = migration;
  const tone = state === "complete" && !switching ? "good" : "fair";
  byId("migration-state").replaceChildren(badge(tone, switching ? "switching" : state));
  byId("migration-text").textContent = MIGRATION_STATES[state];
  /** @param {OldServer} old */
  const oldRow = (old) =>
    row(cell(old.address), cell(oldServerBadge(old), element("small", "", old.error ?? "")), copyCell(old, state));
  byId("old-servers").replaceChildren(...old_servers.map(oldRow));
}

/** @param {Pool} pool */
function sweepLines({ sweep }) {
  if (sweep === null) return [];
  const bar = Object.assign(element("progress", ""), { max: Math.max(1, sweep.keys_total), value: sweep.keys_checked });
  const text =
    ` Refilling ${sweep.targets.join(", ")}: ${whole(sweep.keys_checked)} of about ` +
    `${whole(sweep.keys_total)} keys checked, ${whole(sweep.keys_repaired)} repaired`;
  return [element("p", "", bar, text)];
}

/** @param {Report} report */
function show(report) {
  if (reports.push(report) > REPORTS_KEPT) reports.shift();
  const up = report.nodes.filter((node) => node.state === "up").length;
  if (!report.ready) showVerdict("bad", "not ready");
  else showVerdict(up === report.nodes.length ? "good" : "fair", `${up} of ${report.nodes.length} nodes up`);
  const [first, ...others] = report.pools;
  byId("summary").textContent = [
    ...(others.length === 0 ? [`copies ${first.replicas}`, `ring ${first.ring}`] : []),
    `clients ${whole(report.traffic.connections)}`,
    `running ${span(report.uptime_seconds)}`,
    `version ${report.version}`,
  ].join(" · ");
  byId("warnings").replaceChildren(...report.warnings.map((text) => element("li", "", text)));
  byId("nodes").replaceChildren(...report.nodes.map(nodeRow));
  byId("memory").replaceChildren(...report.nodes.flatMap(memoryRows));
  byId("sources").replaceChildren(...report.sources.map(sourceRow));
  byId("pools").hidden = others.length === 0;
  byId("pool-rows").replaceChildren(...report.pools.map(poolRow));
  byId("sweeps").replaceChildren(...report.pools.flatMap(sweepLines));
  showMigration(report.migration);
}

/** @param {string} path */
function ask(path) {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), TIMEOUT_MS);
  return fetch(path, { signal: controller.signal });
}

/** @param {Report} report */
async function showKeys({ show_key_names, hot_keys }) {
  let keys = hot_keys;
  let note = "These are hashes, since keys are users' data. For names, set admin.show_key_names = true.";
  if (show_key_names) {
    const response = await ask("hot-keys");
    if (response.ok) keys = await response.json();
    note = response.ok ? "" : await response.text();
  }
  const largest = [...keys].sort((one, other) => other.bytes - one.bytes);
  const shown = new Set([...keys.slice(0, KEYS_SHOWN), ...largest.slice(0, KEYS_SHOWN)]);
  /** @param {HotKey} hot */
  const keyRow = (hot) => row(cell(hot.key), number(whole(hot.requests)), number(size(hot.bytes)));
  byId("keys").replaceChildren(...[...shown].map(keyRow));
  byId("keys-note").textContent = keys.length === 0 ? "None yet." : note;
}

/** @param {?Report} before The report of a period ago, if there was one. */
async function refresh(before) {
  const due = performance.now() + PERIOD_MS;
  /** @type {?Report} */
  let now = null;
  try {
    now = /** @type {Report} */ (await (await ask("status")).json());
    show(now);
    await showKeys(now);
  } catch {
    showVerdict("bad", "no answer");
  }
  document.querySelector("main")?.classList.toggle("stale", now === null);
  /** @type {Rate} */
  const rate = (total) =>
    now && before && now.uptime_seconds > before.uptime_seconds
      ? Math.max(0, total(now) - total(before)) / (now.uptime_seconds - before.uptime_seconds)
      : NaN;
  for (const draw of charts) draw(rate);
  setTimeout(() => refresh(now), due - performance.now());
}

refresh(null);
