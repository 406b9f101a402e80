"use strict";
// Labels are the user's text, so they reach the page only through textContent.

const byId = (id) => document.getElementById(id);
const cards = [...byId("cards").children];
const circles = [...byId("map").querySelectorAll("a")];
// Each entry is a feature's name and the components that hold it, heaviest feature first.
const index = JSON.parse(byId("index").textContent).map(([name, ...holders]) => (
  { name, lower: name.toLowerCase(), holders }
));

// A whole name finds only itself, so that "art" does not also find "party".
function matcher(query) {
  const isName = index.some(({ lower }) => lower === query);
  return (text) => (isName ? text === query : text.includes(query));
}

function search() {
  const query = byId("search").value.trim().toLowerCase();
  const matches = matcher(query);
  const held = cards.map(() => []);
  for (const { name, lower, holders } of query ? index : []) {
    if (matches(lower)) holders.forEach((k) => held[k].push(name));
  }
  const by = document.querySelector("main").dataset.by;
  for (const card of cards) {
    const shown = new Set();
    for (const item of card.querySelectorAll(`.${by} li, .rows li`)) {
      const text = item.firstChild?.textContent ?? "";
      const isRow = item.parentNode.className === "rows";
      const lower = (isRow ? `${text}\n${item.querySelector("q")?.textContent ?? ""}` : text).toLowerCase();
      const hit = query !== "" && (isRow ? lower.includes(query) : matches(lower));
      item.classList.toggle("match", hit);
      if (hit) shown.add(text);
    }
    const others = held[card.dataset.k].filter((name) => !shown.has(name)).slice(0, 5);
    card.querySelector(".found").textContent = others.length ? `Also: ${others.join(", ")}` : "";
    card.hidden = query !== "" && !shown.size && !others.length;
    circles[card.dataset.k].classList.toggle("dimmed", card.hidden);
  }
  const count = cards.filter((card) => !card.hidden).length;
  byId("count").textContent = query ? `${count} of ${cards.length} components` : "";
}

function order() {
  const key = byId("order").value;
  const sign = key === "k" ? 1 : -1;
  byId("cards").append(...[...cards].sort((a, b) => sign * (a.dataset[key] - b.dataset[key])));
}

function rankFeatures() {
  document.querySelector("main").dataset.by = byId("by").value;
  search();
}

for (const card of cards) {
  const circle = circles[card.dataset.k];
  card.addEventListener("pointerenter", () => circle.classList.add("pointed"));
  card.addEventListener("pointerleave", () => circle.classList.remove("pointed"));
  circle.addEventListener("click", () => {
    if (!card.hidden) return;
    byId("search").value = "";
    search();
  });
}
byId("search")?.addEventListener("input", search);
byId("by")?.addEventListener("change", rankFeatures);
byId("order").addEventListener("change", order);
document.querySelector("nav").hidden = false;
