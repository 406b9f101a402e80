"use strict";
// Labels are the user's text, so they reach the page only through textContent.

const byId = (id) => document.getElementById(id);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const main = document.querySelector("main");
const cards = [...byId("cards").children];
const branches = [...byId("overview").children];
// Each entry is a feature's name and the components that hold it, heaviest feature first.
const index = JSON.parse(byId("index").textContent).map(([name, ...holders]) => (
  { name, lower: name.toLowerCase(), holders }
));
let chosenBranch = null;

// A whole name finds only itself, so that "art" does not also find "party".
function matcher(query) {
  const isName = index.some(({ lower }) => lower === query);
  return (text) => (isName ? text === query : text.includes(query));
}

// Mark what a card has of the query, and return whether it has any.
function marked(card, query, matches, held) {
  const shown = new Set();
  for (const item of all(`.${main.dataset.by} li, .rows li`, card)) {
    const text = item.firstChild?.textContent ?? "";
    const isRow = item.parentNode.className === "rows";
    const lower = (isRow ? `${text}\n${item.querySelector("q")?.textContent ?? ""}` : text).toLowerCase();
    const hit = query !== "" && (isRow ? hasWords(lower, query) : matches(lower));
    item.classList.toggle("match", hit);
    if (hit) shown.add(text);
  }
  const others = held.filter((name) => !shown.has(name)).slice(0, 5);
  card.querySelector(".found").textContent = others.length ? `Also: ${others.join(", ")}` : "";
  const title = card.querySelector("h3 bdi").textContent.toLowerCase();
  return shown.size > 0 || others.length > 0 || hasWords(title, query);
}

// In running text, the query must not begin in the middle of a word of Latin letters.
function hasWords(text, query) {
  return text.split(query).slice(0, -1).some((before) => !/[a-z]$/.test(before));
}

function search(query) {
  const matches = matcher(query);
  const held = cards.map(() => []);
  for (const { name, lower, holders } of query ? index : []) {
    if (matches(lower)) holders.forEach((k) => held[k].push(name));
  }
  return cards.filter((card) => marked(card, query, matches, held[card.dataset.k]) || query === "");
}

function filter() {
  const query = byId("search")?.value.trim().toLowerCase() ?? "";
  let found = search(query);
  if (!found.length) {  // no card has the phrase, but some may have each of its words
    const each = query.split(/[\s,]+/).map(search);
    found = cards.filter((card) => each.every((own) => own.includes(card)));
  }
  for (const card of cards) {
    const { k, branch } = card.dataset;
    card.hidden = !found.includes(card) || (chosenBranch !== null && branch !== chosenBranch);
    byId("overview").querySelector(`[data-k="${k}"]`).hidden = card.hidden;
  }
  for (const branch of branches) branch.hidden = all("li", branch).every((item) => item.hidden);
  const isFiltered = query !== "" || chosenBranch !== null;
  const count = cards.filter((card) => !card.hidden).length;
  main.classList.toggle("filtered", isFiltered);
  byId("count").textContent = isFiltered ? `${count} of ${cards.length} components` : "";
  byId("all").hidden = !isFiltered;
}

function order() {
  const key = byId("order").value;
  const sign = key === "k" || key === "branch" ? 1 : -1;
  const byShare = [...cards].sort((a, b) => b.dataset.share - a.dataset.share);
  byId("cards").append(...byShare.sort((a, b) => sign * (a.dataset[key] - b.dataset[key])));
}

for (const branch of branches) {
  branch.querySelector("button")?.addEventListener("click", () => {
    chosenBranch = chosenBranch === null ? branch.dataset.branch : null;
    filter();
  });
}
for (const trends of all(".trends")) {
  const choice = trends.querySelector("select");
  const show = () => all(".change", trends).forEach((change, i) => {
    change.hidden = i !== choice.selectedIndex;
  });
  choice.addEventListener("change", show);
  choice.parentNode.hidden = false;
  show();
}
byId("search")?.addEventListener("input", () => {
  chosenBranch = null;
  filter();
  scrollTo(0, 0);
});
byId("by")?.addEventListener("change", () => {
  main.dataset.by = byId("by").value;
  filter();
});
byId("all").addEventListener("click", () => {
  if (byId("search")) byId("search").value = "";
  chosenBranch = null;
  filter();
});
byId("order").addEventListener("change", order);
document.querySelector("nav").hidden = false;
