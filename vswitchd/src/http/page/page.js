// Polls the switch and redraws the page. Whatever the switch says goes into text nodes, never into markup.
"use strict";

const INTERVAL_MS = 2000;
const TIMEOUT_MS = 20000;
const TYPING_PAUSE_MS = 250;
const GRAPH_POINTS = 60;
const PAGE_SIZE = 25;

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Leaves an unchanged part alone, so that focus and selected text stay.
function fill(parent, children) {
  const same = (child, index) => child.isEqualNode(parent.children[index]);
  if (children.length !== parent.children.length || !children.every(same)) parent.replaceChildren(...children);
}

const stacked = (main, note, style) => element("div", style, main, element("small", "", note));
const fact = (name, ...value) => element("div", "", element("dt", "", name), element("dd", "", ...value));
const count = (number) => number.toLocaleString("en");
const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : "–");

function scaled(number, unit) {
  if (!Number.isFinite(number)) return "–";
  let step = 0;
  for (; number >= 999.5 && step < 4; step++) number /= 1000;
  return `${Number(number.toPrecision(3))} ${["", "k", "M", "G", "T"][step]}${unit}`;
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// A section's table, with its search box and pager. A column is [heading, class, row => content].
class Listing {
  page = 0;
  #latest = 0;

  constructor(id, nothing, columns, load) {
    Object.assign(this, { nothing, columns, load });
    const section = byId(id);
    const headings = columns.map(([heading, style]) => element("th", style.replace("code", ""), heading));
    this.body = element("tbody");
    this.table = element("table", "", element("thead", "", element("tr", "", ...headings)), this.body);
    this.note = element("span");
    this.back = element("button", "previous", "Previous");
    this.on = element("button", "next", "Next");
    section.append(this.table, element("div", "pager", this.note, this.back, this.on));
    this.back.onclick = () => this.turnTo(this.page - 1);
    this.on.onclick = () => this.turnTo(this.page + 1);
    this.search = section.querySelector("input");
    this.order = section.querySelector("select");
    section.oninput = () => {
      clearTimeout(this.typing);
      this.typing = setTimeout(() => this.turnTo(0), TYPING_PAUSE_MS);
    };
  }

  turnTo(page) {
    this.page = Math.max(page, 0);
    this.refresh();
  }

  async refresh() {
    const ticket = ++this.#latest;
    const query = { search: this.search?.value ?? "", sort: this.order?.value ?? "table", page: this.page };
    try {
      const found = await this.load(query);
      if (ticket === this.#latest) this.show(found, query.search);
    } catch (error) {
      if (ticket === this.#latest) this.note.textContent = `Not up to date: ${error.message}`;
    }
  }

  show({ total, page, page_size: size, rows }, search) {
    const cell = (row, [heading, style, content]) => {
      const made = element("td", style, content(row));
      made.dataset.heading = heading;
      return made;
    };
    fill(this.body, rows.map((row) => element("tr", "", ...this.columns.map((column) => cell(row, column)))));
    const first = page * size;
    const range = `${count(first + 1)}–${count(first + rows.length)} of ${count(total)}`;
    this.page = page;
    this.note.textContent = total ? range : search ? "Nothing matches the search." : this.nothing;
    this.table.hidden = !total;
    this.back.hidden = this.on.hidden = total <= size;
    this.back.disabled = page === 0;
    this.on.disabled = first + size >= total;
  }
}

function pageOf(rows, wanted) {
  const page = Math.min(wanted, Math.floor(Math.max(rows.length - 1, 0) / PAGE_SIZE));
  return { total: rows.length, page, page_size: PAGE_SIZE, rows: rows.slice(page * PAGE_SIZE, (page + 1) * PAGE_SIZE) };
}

// The last two answers from status.json, and each port's latest counters and recent rates by name.
let current, previous;
let ports = new Map();

// A counter's growth a second. One that fell has started again.
function rate(now, before) {
  if (!previous || before === undefined) return NaN;
  return (now >= before ? now - before : now) / (current.seconds - previous.seconds);
}

function record(status) {
  // The switch's time goes back when it restarts.
  previous = current && current.seconds < status.seconds ? current : undefined;
  current = status;
  const follow = (port) => {
    const before = ports.get(port.name);
    const growth = (key) => rate(port[key], before?.[key]);
    const rates = {
      rx: 8 * growth("rx_bytes"), rxPackets: growth("rx_packets"),
      tx: 8 * growth("tx_bytes"), txPackets: growth("tx_packets"),
    };
    const history = Number.isFinite(rates.rx) ? [...before.history, rates].slice(-GRAPH_POINTS) : [];
    return [port.name, { ...port, rates, history }];
  };
  ports = new Map(status.bridges.flatMap((bridge) => bridge.interfaces).map(follow));
}

function graph({ history }) {
  const shape = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const peak = Math.max(0, ...history.flatMap(({ rx, tx }) => [rx, tx]));
  const picture = shape("svg", { viewBox: `0 0 ${GRAPH_POINTS - 1} 1`, preserveAspectRatio: "none", "aria-hidden": true });
  for (const side of ["tx", "rx"]) {
    const point = (rates, index) => `${GRAPH_POINTS - history.length + index},${1 - rates[side] / (peak || 1)}`;
    picture.append(shape("polyline", { class: side, points: history.map(point).join(" ") }));
  }
  return stacked(picture, `peak ${scaled(peak, "bit/s")}`);
}

function neighbor({ chassis, port, name, port_description: description, address }) {
  return `↔ ${name || chassis}, port ${port}${description && description !== port ? ` (${description})` : ""}${address ? `, ${address}` : ""}`;
}

function identity(port) {
  const made = stacked(element("b", "", port.name), `${port.number ?? "no number"} · ${port.type}`);
  made.append(...(port.neighbors ?? []).map((each) => element("small", "", neighbor(each))));
  if (port.error) made.append(element("small", "bad", port.error));
  return made;
}

function link(port) {
  const note = port.link_up && port.speed ? scaled(port.speed, "bit/s") : "";
  return stacked(port.link_up ? "● up" : "○ down", note, port.link_up ? "good" : "bad");
}

function chosenBridge() {
  const name = new URLSearchParams(location.hash.slice(1)).get("bridge");
  return current.bridges.find((bridge) => bridge.name === name) ?? current.bridges[0];
}

const fromSwitch = (path) => (query) => get(`${path}?${new URLSearchParams({ bridge: chosenBridge().name, ...query })}`);

function findPorts({ search, page }) {
  const words = search.toLowerCase().split(/[ ,]/);
  const text = (port) =>
    [port.name, port.type, port.number, port.link_up ? "up" : "down", ...(port.neighbors ?? []).map(neighbor)].join(" ").toLowerCase();
  const all = chosenBridge().interfaces.map((port) => ports.get(port.name));
  return pageOf(all.filter((port) => words.every((word) => text(port).includes(word))), page);
}

const bridgeListings = [
  new Listing("ports", "No ports.", [
    ["Port", "wide", identity],
    ["Link", "short", link],
    ["Receiving", "number", ({ rates }) => stacked(scaled(rates.rx, "bit/s"), scaled(rates.rxPackets, "pps"), "rx")],
    ["Sending", "number", ({ rates }) => stacked(scaled(rates.tx, "bit/s"), scaled(rates.txPackets, "pps"), "tx")],
    ["Packets in", "number", (port) => stacked(count(port.rx_packets), scaled(port.rx_bytes, "B"))],
    ["Packets out", "number", (port) => stacked(count(port.tx_packets), scaled(port.tx_bytes, "B"))],
    ["Dropped", "number", (port) => stacked(count(port.dropped), `${count(port.errors)} errors`)],
    ["Last two minutes", "graph", graph],
  ], findPorts),
  new Listing("flows", "No flows.", [
    ["Table", "number", (flow) => flow.table],
    ["Priority", "number", (flow) => flow.priority],
    ["Match", "code wide", (flow) => stacked(flow.match || "any", flow.cookie === "0x0" ? "" : `cookie=${flow.cookie}`)],
    ["Actions", "code wide", (flow) => flow.actions],
    ["Packets", "number", (flow) => count(flow.packets)],
    ["Bytes", "number", (flow) => scaled(flow.bytes, "B")],
  ], fromSwitch("flows.json")),
  new Listing("macs", "No addresses have been learned.", [
    ["Address", "code", (station) => station.mac],
    ["Port", "", (station) => station.port],
    ["VLAN", "number", (station) => station.vlan],
    ["Age", "number", (station) => (station.age === null ? "static" : `${station.age} s`)],
  ], fromSwitch("macs.json")),
];

const dropRate = (drop) => rate(drop.packets, previous?.drops.find((old) => old.name === drop.name)?.packets ?? 0);
const drops = new Listing("drops", "Nothing has been dropped.", [
  ["Reason", "wide", (drop) => stacked(drop.description, drop.name)],
  ["Now", "number", (drop) => scaled(dropRate(drop), "pps")],
  ["Packets", "number", (drop) => count(drop.packets)],
], ({ page }) => pageOf(current.drops, page));

const problems = new Listing("problems", "", [
  ["Problem", "wide", (found) => stacked(found.problem, found.remedy ?? "")],
  ["Kind", "short", (found) => found.check],
], ({ page }) => pageOf(current.problems, page));

function showSummary() {
  const cache = (key) => rate(current.cache[key], previous?.cache[key]);
  const load = (pmd) => rate(pmd.busy_seconds, previous?.pmds.find((old) => old.core === pmd.core)?.busy_seconds);
  const threads = current.pmds.length;
  fill(byId("summary"), [
    fact("Lookups", scaled(cache("lookups"), "pps")),
    fact("Cache hits", percent(1 - cache("upcalls") / cache("lookups"))),
    fact("Megaflows", count(current.cache.megaflows)),
    fact("Connections", count(current.connections)),
    fact(threads > 1 ? `Busiest of ${threads} PMDs` : "PMD load", percent(Math.max(...current.pmds.map(load)))),
    fact("Drops", scaled(previous ? current.drops.reduce((sum, drop) => sum + dropRate(drop), 0) : NaN, "pps")),
  ]);
}

function controllerFact({ target, connected, role, last_error: error }) {
  const state = connected ? `● connected, ${role}` : `○ not connected${error ? `: ${error}` : ""}`;
  return fact("Controller", `${target} `, element("span", connected ? "good" : "bad", state));
}

async function show() {
  const bridge = chosenBridge();
  const tab = ({ name }) => {
    const made = element("a", "", name);
    made.href = `#${new URLSearchParams({ bridge: name })}`;
    if (name === bridge.name) made.setAttribute("aria-current", "page");
    return made;
  };
  byId("version").textContent = current.version;
  byId("no-bridges").hidden = Boolean(bridge);
  byId("bridge").hidden = !bridge;
  fill(byId("bridges"), current.bridges.map(tab));
  showSummary();
  byId("problems").hidden = !current.problem_count;
  byId("problems").querySelector("h2").textContent = `Problems: ${count(current.problem_count)}`;
  problems.refresh();
  drops.refresh();
  if (!bridge) return;
  fill(byId("facts"), [
    fact("Fail mode", bridge.fail_mode),
    ...(bridge.controllers.length ? bridge.controllers.map(controllerFact) : [fact("Controller", "none")]),
    fact("Datapath ID", element("code", "", bridge.datapath_id)),
  ]);
  await Promise.all(bridgeListings.map((listing) => listing.refresh()));
}

function showConnection(isLive) {
  document.body.classList.toggle("stale", !isLive);
  byId("connection").className = isLive ? "good" : "bad";
  byId("connection").textContent = isLive ? "● live" : "○ the switch does not answer";
}

async function poll() {
  if (!current || !(byId("paused").checked || document.hidden)) {
    const status = await get("status.json").catch(() => null);
    showConnection(Boolean(status));
    if (status) {
      record(status);
      await show();
    }
  } else {
    // A gap would bend the graphs' time scale.
    ports.forEach((port) => (port.history = []));
    byId("connection").textContent = "";
  }
  setTimeout(poll, INTERVAL_MS);
}

window.onhashchange = () => {
  bridgeListings.forEach((listing) => (listing.page = 0));
  if (current) show();
};
poll();
