"use strict";

const PAUSE_MS = 1000;
const TIMEOUT_MS = 10000;

const byId = (id) => document.getElementById(id);
const cards = new Map();
// What each card shows, as JSON.
const drawn = new WeakMap();
// The last answer, and when it came.
let last = null;

const classOf = (headline) => headline.replaceAll(" ", "-");

function showHeadline(text) {
  Object.assign(byId("headline"), { textContent: text, className: classOf(text) });
  document.title = last ? `${last.view.name}: ${text}` : "dli";
}

function showWords(view) {
  byId("name").textContent = view.name;
  byId("method").textContent = `method ${view.method}`;
  byId("facts").replaceChildren(
    ...view.facts.map(([label, value, detail]) => {
      const tile = element("div", "");
      tile.append(element("dt", "", label), element("dd", "value", value), element("dd", "detail", detail));
      return tile;
    }),
  );
  const lines = view.alerts.map(([label, names]) => {
    const line = element("p", "");
    line.append(element("strong", "", `${label}: `), names);
    return line;
  });
  lines.push(...view.notes.map((note) => element("p", "", note)));
  byId("alerts").replaceChildren(...lines);
  Object.assign(byId("alerts"), { hidden: !lines.length, className: `banner ${classOf(view.headline)}` });
}

async function showCharts(charts) {
  const names = Object.keys(charts);
  if (names.join() !== [...cards.keys()].join()) arrange(names);
  for (const [name, card] of cards) {
    const text = JSON.stringify(charts[name]);
    if (drawn.has(card) && (drawn.get(card) === text || canWait(card))) continue;
    drawn.set(card, text);
    await drawChart(card, charts[name]);
    await new Promise((resolve) => setTimeout(resolve));
  }
}

// A chart out of sight needs no redraw, and one would end a drag that is under way.
function canWait(card) {
  const { top, bottom } = card.getBoundingClientRect();
  return bottom < 0 || top > innerHeight || card.querySelector(".plot:active") !== null;
}

function arrange(names) {
  const before = new Map(cards);
  cards.clear();
  for (const name of names) {
    cards.set(name, before.get(name) ?? element("figure", ""));
    cards.get(name).dataset.name = name;
  }
  byId("charts").replaceChildren(...cards.values());
}

function showGone() {
  const ended = last?.view.ended;
  const since = last ? ` This is its state at ${last.at.toLocaleTimeString()}.` : "";
  const news = ended
    ? "The run has ended and its orchestrator has gone."
    : `The orchestrator has gone or cannot be reached.${since} Still trying.`;
  byId("gone").textContent = `${news} To see a whole run, use dli report on its folder.`;
  byId("gone").classList.toggle("ended", Boolean(ended));
  if (!ended) showHeadline("unreachable");
}

async function ask() {
  try {
    const response = await fetch("view", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? { view: await response.json(), at: new Date() } : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const answer = await ask();
  byId("gone").hidden = Boolean(answer);
  document.body.classList.toggle("stale", !answer);
  if (answer) {
    last = answer;
    showHeadline(answer.view.headline);
    showWords(answer.view);
  } else {
    showGone();
  }
  if (last) await showCharts(last.view.charts);
}

async function watch() {
  const began = performance.now();
  try {
    if (!document.hidden || !last) await refresh();
  } finally {
    // The browser may share its cores with the agents, so it rests longer than it worked.
    setTimeout(watch, Math.min(Math.max(PAUSE_MS, 3 * (performance.now() - began)), 3 * PAUSE_MS));
  }
}

watch();
