// A stretch of a trace, as a sequence diagram. Time runs down the page.
const MOST_LANES = 12;
const MOST_ARROWS = 80;

function drawSequence(body, trace) {
  if (!trace.length) return body.replaceChildren(html("p", {}, "The trace has no message in this stretch."));
  const services = [...new Set(trace.flatMap((row) => [row.from, row.to]))];
  if (!body.querySelector("form")) {
    const start = html("input", { name: "start", type: "number", step: "any", min: 0, value: Math.floor(1000 * trace[0].time) });
    const service = html("select", { name: "service" }, html("option", { value: -1 }, "all"), services.map((name, index) => html("option", { value: index }, name)));
    const form = html("form", {}, html("label", {}, "from, ms", start), html("label", {}, "service", service));
    form.oninput = form.onsubmit = (event) => { event.preventDefault(); drawSequence(body, trace); };
    if (services.length > MOST_LANES) service.value = services.length - 1;
    body.append(form);
  }
  const { start, service } = body.querySelector("form").elements;
  const only = services[service.value];
  const names = new Set();
  const rows = [];
  for (const row of trace) {
    const fits = new Set([...names, row.from, row.to]).size <= MOST_LANES;
    if (rows.length < MOST_ARROWS && fits && row.time >= start.value / 1000 - 1e-6 && (!only || row.from === only || row.to === only)) {
      rows.push(row);
      names.add(row.from).add(row.to);
    }
  }
  const lanes = services.filter((name) => names.has(name));
  const width = Math.max(body.clientWidth - 20, 80 * lanes.length + 70);
  const x = (name) => 70 + ((width - 70) * (lanes.indexOf(name) + 0.5)) / lanes.length;
  // One line a message keeps those sent at the same instant apart. The label gives its time in flight.
  const y = (index) => 48 + 20 * index;
  const arrows = rows.map((row, index) => {
    const lost = row.fate !== "delivered";
    const [from, to] = [x(row.from), x(row.to)];
    const end = row.fate === "dropped" ? from + 0.7 * (to - from) : to;
    const way = Math.sign(to - from);
    const tint = colour(lost ? "attack" : ["proposal", "tick"].includes(row.kind) ? "flow" : ["ping", "ask"].includes(row.kind) ? "faint" : "other");
    const flight = lost ? row.fate : row.delays.map((delay) => `${figure(1000 * delay, 2)} ms`).join(" and ");
    return svg("g", { class: lost ? "lost" : "" },
      svg("text", { x: 58, y: y(index) + 4, class: "faint", "text-anchor": "end" }, (1000 * row.time).toFixed(1)),
      svg("path", { d: `M${from},${y(index)}H${end}`, stroke: tint, "stroke-width": 1.5, "stroke-dasharray": lost ? "4 3" : "none" }),
      lost ? crossAt(end, y(index), 4) : svg("path", { d: `M${end},${y(index)}l${-8 * way},-4v8z`, fill: tint }),
      svg("text", { x: from + 6 * way, y: y(index) - 4, class: "faint halo", "text-anchor": way > 0 ? "start" : "end" }, `${row.kind}, ${flight}`));
  });
  const height = y(rows.length);
  const heads = lanes.map((name) => svg("g", {}, svg("title", {}, name),
    svg("path", { d: `M${x(name)},24V${height}`, class: "edge", "stroke-width": 2 }),
    svg("text", { x: x(name), y: 16, "text-anchor": "middle" }, clipped(name, 12))));
  const scroll = slot(body, "scroll");
  scroll.classList.add("deep");
  scroll.replaceChildren(svg("svg", { class: "drawing", width, height }, svg("text", { x: 58, y: 16, class: "faint", "text-anchor": "end" }, "sent, ms"), heads, arrows));
  slot(body, "note", "p").textContent = `A cross marks a lost message. This report holds the trace up to ${figure(1000 * trace.at(-1).time, 5)} ms; for another stretch, run rot-net report with --start.`;
}
