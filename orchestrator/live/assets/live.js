"use strict";

const PAUSE_MS = 1000;
const PATIENCE_MS = 10000;

const byId = (id) => document.getElementById(id);
const cards = new Map();
// The last answer: its text, what it said, and when it came.
let last = null;

function showHeadline(text) {
  Object.assign(byId("headline"), { textContent: text, className: text });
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
  Object.assign(byId("alerts"), { hidden: !lines.length, className: `banner ${view.headline}` });
}

async function showCharts(charts) {
  const names = Object.keys(charts);
  if (names.join() !== [...cards.keys()].join()) arrange(names);
  for (const [name, card] of cards) {
    // A redraw would end a drag that is under way.
    if (card.querySelector(".plot:active")) continue;
    await drawChart(card, charts[name]);
    await new Promise((resolve) => setTimeout(resolve));
  }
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
  const since = last ? ` This is its last state, from ${last.at.toLocaleTimeString()}.` : "";
  byId("gone").textContent = ended
    ? "The run has ended and its orchestrator has gone. For its charts, use dli report."
    : `The orchestrator has gone or cannot be reached: the run may have ended.${since} Still trying.`;
  byId("gone").classList.toggle("ended", Boolean(ended));
  if (!ended) showHeadline("unreachable");
}

async function ask() {
  try {
    const response = await fetch("view", { signal: AbortSignal.timeout(PATIENCE_MS) });
    const text = await response.text();
    return response.ok ? { text, view: JSON.parse(text), at: new Date() } : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const answer = await ask();
  byId("gone").hidden = Boolean(answer);
  document.body.classList.toggle("stale", !answer);
  if (!answer) return showGone();
  const changed = answer.text !== last?.text;
  last = answer;
  showHeadline(answer.view.headline);
  if (changed) {
    showWords(answer.view);
    await showCharts(answer.view.charts);
  }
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
