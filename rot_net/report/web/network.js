// The network: as a drawing of its services, and as a heat map when it has too many nodes for that.
const crossAt = (x, y, size) => svg("path", {
  class: "cross", d: `M${x - size},${y - size}l${2 * size},${2 * size}m0,${-2 * size}l${-2 * size},${2 * size}`,
});

/** A column for each stage: sources, hubs, targets and then attackers. */
function placeNodes({ nodes, links }, width) {
  const of = (role) => nodes.filter((node) => node.role === role);
  const traders = nodes.filter((node) => node.role !== "attacker");
  const stages = [...new Set(traders.map((node) => node.stage))].sort().map((stage) => traders.filter((node) => node.stage === stage));
  const rows = Math.max(...stages.map((stage) => stage.length * (stage[0].role === "hub" ? 2 : 1)));
  const narrow = width < 480;
  const height = Math.max(narrow ? 300 : 520, 19 * rows + 36);
  const most = narrow ? (stages.length > 2 ? 7 : 9) : 15;
  const room = (stage) => 22 + 7.5 * Math.min(most, Math.max(...stage.map((node) => node.label.length)));
  const attackers = of("attacker").length > 0;
  const first = Math.max(room(stages[0]), 30);
  const last = width - room(stages.at(-1)) - (attackers ? (narrow ? 44 : 80) : 12);
  const columns = stages.map((stage, index) => ({ role: stage[0].role, x: first + ((last - first) * index) / Math.max(stages.length - 1, 1) }));
  const places = new Map();
  stages.forEach((stage, column) => {
    stage.forEach((node, index) => places.set(node, [columns[column].x, 28 + ((height - 32) * (index + 0.5)) / stage.length]));
  });
  if (attackers) columns.push({ role: "attacker", x: width - 28 });
  const taken = [];
  for (const node of of("attacker")) {
    const victims = links.filter((link) => nodes[link.ends[1]] === node).map((link) => places.get(nodes[link.ends[0]])[1]);
    let y = victims.reduce((sum, one) => sum + one, 0) / victims.length;
    while (taken.some((other) => Math.abs(other - y) < 14)) y += 14;
    taken.push(y);
    places.set(node, [columns.at(-1).x, y]);
  }
  return { places, columns, height, most, radius: rows > 14 ? 6 : 10, thickest: rows > 14 ? 7 : 16, attackers };
}

/** A source's label is to its left, a hub's above it, and a target's to its right. */
function labelOf(node, [x, y], radius, most) {
  const ways = { source: [x - radius - 6, y + 4, "end"], hub: [x, y - radius - 5, "middle"], target: [x + radius + 6, y + 4, "start"] };
  const [left, top, anchor] = ways[node.role];
  return svg("text", { class: "halo", x: left, y: top, "text-anchor": anchor }, clipped(node.label, most));
}

function drawGraph(body, graph) {
  const width = body.clientWidth;
  const { places, columns, height, most, radius, thickest, attackers } = placeNodes(graph, width);
  const largest = Math.max(...graph.links.map((link) => link.flow), 1e-300);
  const losses = graph.links.map((link) => link.loss).sort((a, b) => a - b);
  const usual = losses[Math.floor(losses.length / 2)] ?? 0;
  const marks = [];
  const edges = [...graph.links].sort((a, b) => a.flow - b.flow).map((link) => {
    const [one, other] = link.ends.map((end) => graph.nodes[end]);
    const [[x1, y1], [x2, y2]] = [places.get(one), places.get(other)];
    // An edge within one stage bows out to one side, and the edge back to the other.
    const bend = x1 === x2 ? x1 + 45 * Math.sign(y2 - y1) : (x1 + x2) / 2;
    const d = `M${x1},${y1}C${bend},${y1} ${bend},${y2} ${x2},${y2}`;
    const attack = other.role === "attacker";
    const used = link.flow > 1e-4 * largest;
    // Loss that every link shares is said in the note: dots on all of them would single out none.
    if (link.cut) marks.push(svg("path", { d, class: "edge cut", "stroke-width": 2 }), crossAt((x1 + x2) / 2, (y1 + y2) / 2, 6));
    else if (link.loss > 1.5 * usual + 0.02) marks.push(svg("path", { d, class: "edge lossy", "stroke-width": 3 }));
    const said = `${one.label} – ${other.label}: ${attack ? "attack" : figure(link.flow, 4)}, ${figure(100 * link.loss, 2)}% loss`;
    return svg("path", {
      d, class: `edge ${link.cut ? "" : attack ? "attack" : used ? "flow" : ""}`, "stroke-width": used ? 1 + (thickest * link.flow) / largest : 1,
    }, svg("title", {}, said));
  });
  const nodes = graph.nodes.map((node) => {
    const [x, y] = places.get(node);
    const kind = `node ${node.role} ${node.attacked ? "attacked" : ""} ${node.state}`;
    return svg("g", {}, svg("title", {}, `${node.name} ${node.state}`),
      node.role === "attacker"
        ? svg("path", { class: kind, d: `M${x},${y - radius}l${radius},${radius}l${-radius},${radius}l${-radius},${-radius}z` })
        : [svg("circle", { class: kind, cx: x, cy: y, r: radius }), labelOf(node, [x, y], radius, most)],
      node.state === "down" && crossAt(x, y, radius));
  });
  const headings = columns.map(({ role, x }) => svg("text", { x, y: 14, class: "faint", "text-anchor": "middle" }, `${role}s`));
  slot(body, "picture").replaceChildren(svg("svg", { class: "drawing", width, height, role: "img", "aria-label": "The network" }, headings, edges, marks, nodes));

  const key = (text, ...shapes) => html("span", {}, svg("svg", { width: 24, height: 16 }, shapes), text);
  const line = (kind, thick) => svg("path", { d: "M0,8h24", class: `edge ${kind}`, "stroke-width": thick });
  const dot = (kind) => svg("circle", { class: `node ${kind}`, cx: 12, cy: 8, r: 6 });
  const some = (state) => graph.nodes.some((node) => node.state === state);
  const has = (kind) => marks.some((mark) => mark.classList.contains(kind));
  slot(body, "note").replaceChildren(html("div", { class: "legend" },
    key("flow, by width", line("flow", 6)), attackers && key("compromised", dot("attacked")),
    has("lossy") && key("lossier link", line("lossy", 3)), has("cut") && key("cut", line("cut", 2)),
    some("accused") && key("accused of lying", dot("accused")),
    some("paused") && key("paused", dot("paused")), some("down") && key("down", dot("down"), crossAt(12, 8, 6)),
    usual > 0.005 && html("span", {}, `A typical link loses ${figure(100 * usual, 2)}%.`)));
}

function drawHeat(body, heat) {
  const short = (label) => (body.clientWidth < 480 ? clipped(label.split(" to ")[0], 9) : clipped(label, 16));
  const ticks = (labels, most) => {
    const tickvals = labels.map((_, index) => index).filter((index) => index % Math.ceil(labels.length / most) === 0);
    return { tickvals, ticktext: tickvals.map((index) => escaped(short(labels[index]))), showgrid: false, zeroline: false };
  };
  plot(body, [{
    type: "heatmap", z: heat.cells.map((row) => row.map((cell) => cell || null)), zmin: 0, hoverongaps: false, xgap: 1, ygap: 1,
    text: heat.rows.map((row) => heat.columns.map((column) => escaped(`${row} → ${column}`))), hovertemplate: "%{text}: %{z:.5g}<extra></extra>",
    colorscale: [[0, colour("flow-light")], [1, colour("flow")]], colorbar: { title: { text: "amount" }, thickness: 10, outlinewidth: 0 },
  }, {
    x: heat.attacked, y: heat.attacked.map(() => -1), mode: "markers", hoverinfo: "skip", marker: { symbol: "diamond", size: 7, color: colour("attack") },
  }], {
    height: Math.min(460, 130 + 22 * heat.rows.length),
    xaxis: { title: "target", range: [-1, heat.columns.length], ...ticks(heat.columns, body.clientWidth / 55) },
    yaxis: { title: "source", range: [heat.rows.length - 0.5, heat.attacked.length ? -1.5 : -0.5], ...ticks(heat.rows, 20) },
  });
  slot(body, "note", "p").textContent = heat.attacked.length ? "A diamond marks a compromised target." : "";
}
