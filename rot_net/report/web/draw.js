// Small pieces that every page uses. Names only ever become text nodes, or are escaped for Plotly.
const DATA = JSON.parse(document.getElementById("data").textContent);

function make(namespace, tag, attributes, children) {
  const node = namespace ? document.createElementNS(namespace, tag) : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}
const html = (tag, attributes = {}, ...children) => make(null, tag, attributes, children);
const svg = (tag, attributes = {}, ...children) => make("http://www.w3.org/2000/svg", tag, attributes, children);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const escaped = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const clipped = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
const count = (value) => (value === null ? "–" : Math.round(value).toLocaleString("en"));

function figure(value, digits = 7) {
  if (value === null || value === undefined) return "–";
  if (Math.abs(value) >= 10 ** digits) return count(value);
  return Math.abs(value) < 1000 ? String(Number(value.toPrecision(digits))) : value.toLocaleString("en", { maximumSignificantDigits: digits });
}

/** The body of the card with this id, made on first use. */
function card(id, title, kind = "") {
  if (!document.getElementById(id)) {
    const section = html("section", { class: kind }, title ? html("h2", {}, title) : null, html("div", { id }));
    document.getElementById("main").append(section);
  }
  const body = document.getElementById(id);
  body.parentNode.hidden = false;
  return body;
}

function removeCard(id) {
  document.getElementById(id)?.parentNode.remove();
}

/** A child that keeps its place, and its scroll position, from one drawing to the next. */
function slot(parent, name, tag = "div") {
  return [...parent.children].find((child) => child.classList.contains(name)) ?? parent.appendChild(html(tag, { class: name }));
}

/** Each column is [heading, row => text, whether it holds names]. */
function drawTable(body, { rows, count: all }, columns) {
  const cell = (tag, text, names) => html(tag, names ? { class: "text", title: text } : {}, text);
  const head = html("tr", {}, columns.map(([heading, , names]) => cell("th", heading, names)));
  const lines = rows.map((row) => html("tr", {}, columns.map(([, read, names]) => cell("td", read(row), names))));
  slot(body, "scroll").replaceChildren(html("table", {}, html("thead", {}, head), html("tbody", {}, lines)));
  slot(body, "note", "p").textContent = all > rows.length ? `The largest ${count(rows.length)} of ${count(all)} rows.`
    : rows.length > 10 ? `${count(rows.length)} rows: scroll for more.` : "";
}

function plot(parent, traces, layout, config = {}) {
  const axis = (own) => ({
    gridcolor: colour("line"), zerolinecolor: colour("line"), automargin: true, fixedrange: true, ticklabelstandoff: 5, ...own,
    title: { text: own.title, standoff: 8 },
  });
  const target = slot(parent, "plot");
  Plotly.react(target, traces, {
    height: 230, paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)", margin: { l: 60, r: 10, t: 8, b: 44 },
    font: { family: "system-ui, sans-serif", size: 12, color: colour("ink") }, showlegend: false,
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    ...layout, width: parent.clientWidth, xaxis: axis(layout.xaxis), yaxis: axis(layout.yaxis),
  }, { displayModeBar: false, ...config });
}

/** The line of the index-th series of a chart. */
function lineOf(index) {
  const tints = ["flow", "bound", "good", "other", "attack", "faint"];
  return { color: colour(tints[index % tints.length]), dash: ["solid", "dash", "dot"][Math.floor(index / tints.length) % 3] };
}
const ABOVE = { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" };

/** Draw now, and again when the width or the colour scheme changes. */
function keepDrawn(draw) {
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
  draw();
}

function showStatus(status) {
  Object.assign(document.getElementById("status"), { textContent: status.replace("_", " "), className: status });
}
