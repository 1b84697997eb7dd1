"use strict";
// Users' text enters the page as text nodes alone. page_data.py describes the data.

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#6b6b00"];
const MATCHES = 12;
const BOX = { width: 240, height: 24, across: 310, down: 32 };

let data;
let searchable;
let chosenItem;

const byId = (id) => document.getElementById(id);
const nameOf = (item) => data.titles[item] || data.ids[item];
const isListed = (item) => item < data.ids.length;
const clipped = (text, length) => (text.length > length ? text.slice(0, length - 1) + "…" : text);
const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const inPairs = (flat) => flat.flatMap((first, k) => (k % 2 ? [] : [[first, flat[k + 1]]]));

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

const element = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

const itemButton = (item) => element("button", { onclick: () => goToItem(item) }, nameOf(item));
const line = (button, note = "") => element("li", {}, button, element("small", {}, note));
const itemLines = (items) => items.filter(isListed).map((item) => line(itemButton(item)));

function list(heading, lines, otherwise) {
  const body = lines.length ? element("ul", {}, ...lines) : element("p", {}, otherwise);
  return element("section", {}, element("h4", {}, heading), body);
}

// Items

function search() {
  const words = folded(byId("search").value).split(/\s+/).filter(Boolean);
  const exact = data.ids.indexOf(byId("search").value.trim());
  const found = exact < 0 ? [] : [exact];
  for (let item = 0; item < searchable.length && found.length < MATCHES; item++) {
    if (item !== exact && words.every((word) => searchable[item].includes(word))) found.push(item);
  }
  const among = data.total > data.ids.length ? ` among the ${data.ids.length.toLocaleString()} most rated` : "";
  byId("matches").replaceChildren(...(found.length ? found.map(itemButton) : [element("p", {}, `No item matches${among}.`)]));
  return found;
}

const rulesOf = (item) => inPairs(data.partners[item] || []).filter(([then]) => isListed(then));

function ruleLine([then, chance]) {
  const usual = then < data.priors.length ? `, against ${data.priors[then]}% of all` : "";
  return line(itemButton(then), (chance === 100 ? "always" : `${chance}%`) + usual);
}

function themeLine([index, share]) {
  const theme = data.themes[index];
  const open = () => {
    showTheme(theme);
    byId("map").scrollIntoView({ block: "nearest" });
  };
  return line(element("button", { onclick: open }, theme.name), data.ranking ? "" : `likes it ${share}%`);
}

function showItem(item) {
  chosenItem = item;
  const count = `${data.counts[item].toLocaleString()} ${data.ranking ? "users" : "ratings"}`;
  const heading = element("h3", {}, nameOf(item), element("small", {}, `id ${data.ids[item]}, ${count}`));
  if (item >= data.similar.length) {
    const note = `To stay small, this page has details for the ${data.similar.length.toLocaleString()} most rated items.`;
    byId("item").replaceChildren(heading, element("p", {}, note));
    return;
  }
  const verb = data.ranking ? "chooses" : "likes";
  const noRules = data.counts[item] < data.minSupport ? `Rules need ${data.minSupport} users.` : "No rule was found.";
  const lists = [
    list("Themes that favour it", inPairs(data.leanings[item]).map(themeLine), "None does in particular."),
    list("Similar items", itemLines(data.similar[item]), "None shares its users."),
    list(`${data.ranking ? "In the data" : "By the model"}, who ${verb} it ${data.directed ? "then" : "also"} ${verb}`, rulesOf(item).map(ruleLine), noRules),
  ];
  byId("item").replaceChildren(heading, element("div", { class: "columns" }, ...lists));
}

function goToItem(item, scrolling = true) {
  showItem(item);
  showView("Around the chosen item");
  if (scrolling) byId("item").scrollIntoView({ block: "nearest" });
}

// Themes

function showTheme(theme) {
  for (const each of data.themes) each.circle.classList.toggle("chosen", each === theme);
  const tastes = `${theme.tastes.length > 1 ? "tastes" : "taste"} ${theme.tastes.join(", ")}`;
  const share = element("p", {}, `It makes up ${(100 * theme.mass).toPrecision(2)}% of the average user: ${tastes}.`);
  const lists = [list("It typically likes", itemLines(theme.likes), "Nothing in particular.")];
  if (!data.ranking) lists.push(list("and dislikes", itemLines(theme.dislikes), "Nothing in particular."));
  byId("taste").replaceChildren(element("h3", {}, theme.name), share, ...lists);
}

function stretched(values, size) {
  const low = Math.min(...values);
  const span = Math.max(...values) - low;
  return values.map((value) => (span > 1e-9 ? 60 + ((size - 120) * (value - low)) / span : size / 2));
}

// A theme takes up its circle and the label below it.
function pushApart(a, b) {
  const across = (a.width + b.width) / 2 - Math.abs(a.x - b.x);
  const down = a.radius + b.radius + 24 - Math.abs(a.y - b.y);
  if (across <= 0 || down <= 0) return;
  const [axis, overlap] = across < 3 * down ? ["x", across] : ["y", down];
  const away = a[axis] >= b[axis] ? 0.55 : -0.55;
  a[axis] += away * overlap;
  b[axis] -= away * overlap;
  for (const theme of [a, b]) {
    theme.x = Math.min(Math.max(theme.x, theme.width / 2), 720 - theme.width / 2);
    theme.y = Math.min(Math.max(theme.y, theme.radius + 2), 460 - theme.radius);
  }
}

function placeThemes() {
  const themes = data.themes;
  const [xs, ys] = [720, 480].map((size, axis) => stretched(themes.map((theme) => theme.point[axis]), size));
  const total = themes.reduce((sum, theme) => sum + theme.mass, 0);
  themes.forEach((theme, k) => {
    const [label, radius] = [clipped(theme.name, 26), 4 + 60 * Math.sqrt(theme.mass / total)];
    Object.assign(theme, { x: xs[k], y: ys[k], radius, label, width: Math.max(6.4 * label.length, 2 * radius) + 10 });
  });
  for (let round = 0; round < 200; round++) {
    themes.forEach((a, k) => themes.slice(k + 1).forEach((b) => pushApart(a, b)));
  }
}

function drawMap() {
  placeThemes();
  const tags = [...new Set(data.themes.map((theme) => theme.tag).filter(Boolean))];
  for (const theme of data.themes) {
    const fill = tags.length ? COLOURS[tags.indexOf(theme.tag)] || "#9aa5b1" : COLOURS[0];
    const open = () => showTheme(theme);
    const attributes = { cx: theme.x, cy: theme.y, r: theme.radius, fill, tabindex: 0, onclick: open, onfocus: open };
    theme.circle = shape("circle", attributes, shape("title", {}, theme.name));
  }
  const labels = data.themes.map(({ label, x, y, radius }) => shape("text", { x, y: y + radius + 14 }, label));
  byId("map").replaceChildren(...data.themes.map((theme) => theme.circle), ...labels);
}

// Rules. An edge is [antecedent, consequent, whether it always holds].

function around(item) {
  const edges = (given) => rulesOf(given).map(([then, chance]) => [given, then, chance === 100 && !data.ranking]);
  const onwards = edges(item);
  const next = new Set(onwards.map(([, then]) => then));
  const inwards = data.partners.flatMap((_, given) => (next.has(given) ? [] : edges(given).filter(([, then]) => then === item)));
  return [...inwards.slice(0, 8), ...onwards];
}

const VIEWS = {
  "The strongest rules": () => data.rules.slice(0, 24),
  "Those that always hold, among the best-known items": () => data.exact,
  "Around the chosen item": () => around(chosenItem),
};

// An arrow past a box would run along the two arrows through it.
function withoutShortcuts(edges) {
  const leads = (from, to) => edges.some(([given, then]) => given === from && then === to);
  return edges.filter(([from, to]) => !edges.some(([given, middle]) => given === from && leads(middle, to)));
}

function laidOut(edges) {
  const places = new Map();
  const columnOf = (item, seen = []) => {
    const sources = edges.filter(([given, then]) => then === item && !seen.includes(given));
    return Math.max(0, ...sources.map(([given]) => 1 + columnOf(given, [...seen, item])));
  };
  const nextRows = [];
  const visit = (item, row) => {
    if (places.has(item)) return;
    const column = columnOf(item);
    row = Math.max(row, nextRows[column] || 0);
    nextRows[column] = row + 1;
    places.set(item, { x: 2 + column * BOX.across, y: 2 + row * BOX.down });
    for (const [given, then] of edges) {
      if (given === item) visit(then, row);
      if (then === item) visit(given, row);
    }
  };
  for (const [given] of edges) visit(given, 0);
  return places;
}

function arrow(from, to, always) {
  const [x, y] = [from.x + BOX.width, from.y + BOX.height / 2];
  const [endX, endY] = [to.x, to.y + BOX.height / 2];
  const path = `M${x} ${y}C${x + 35} ${y} ${endX - 35} ${endY} ${endX - 6} ${endY}`;
  const head = `${endX},${endY} ${endX - 7},${endY - 4} ${endX - 7},${endY + 4}`;
  return [shape("path", { d: path, class: always ? "always" : "mostly" }), shape("polygon", { points: head })];
}

function box([item, { x, y }]) {
  return shape(
    "g",
    { class: item === chosenItem ? "chosen" : "", onclick: () => goToItem(item, false) },
    shape("title", {}, nameOf(item)),
    shape("rect", { x, y, width: BOX.width, height: BOX.height, rx: 5 }),
    shape("text", { x: x + 7, y: y + 16 }, clipped(nameOf(item), 33)),
  );
}

function showView(view) {
  const tab = (name) => element("button", { "aria-pressed": name === view, onclick: () => showView(name) }, name);
  byId("views").replaceChildren(...Object.keys(VIEWS).map(tab));
  const edges = withoutShortcuts(VIEWS[view]().filter(([given, then]) => isListed(given) && isListed(then)));
  const places = laidOut(edges);
  const arrows = edges.flatMap(([given, then, always]) => arrow(places.get(given), places.get(then), always));
  const nothing = edges.length ? [] : [shape("text", { x: 2, y: 18 }, "There are none.")];
  const farthest = (axis) => Math.max(0, ...[...places.values()].map((place) => place[axis]));
  byId("graph").replaceChildren(...arrows, ...[...places].map(box), ...nothing);
  filled(byId("graph"), { width: farthest("x") + BOX.across, height: farthest("y") + BOX.down }, []);
}

async function start() {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  data = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  searchable = data.ids.map((id, item) => folded(`${data.titles[item]} ${id}`));
  byId("search").oninput = search;
  byId("search").onkeydown = (event) => {
    if (event.key === "Enter") search().slice(0, 1).forEach((item) => goToItem(item));
  };
  drawMap();
  showTheme(data.themes[0]);
  search();
  showItem(0);
  showView("The strongest rules");
}

const ready = start();
