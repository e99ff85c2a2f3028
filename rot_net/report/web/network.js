// The network: as a drawing of its services, and as a heat map when it has too many nodes for that.
const crossAt = (x, y, size) => svg("path", {
  class: "cross", d: `M${x - size},${y - size}l${2 * size},${2 * size}m0,${-2 * size}l${-2 * size},${2 * size}`,
});

const BOX = { title: 22, row: 24, dot: 11, dotsInRow: 8, margin: 8 };
const LETTER = 7.5; // the width of one, roughly
const isBox = (node) => node.members.length > 0;

/** The width and height of a party's box. */
function boxSize(node, most) {
  const letters = (label) => LETTER * Math.min(most, label.length);
  const title = letters(node.label) + 2 * BOX.margin;
  if (node.listed) return [Math.max(title, ...node.members.map((member) => letters(member.label) + 44)), BOX.title + BOX.row * node.members.length + 4];
  return [Math.max(title, BOX.dot * BOX.dotsInRow + 2 * BOX.margin), BOX.title + 18 + BOX.dot * Math.ceil(node.members.length / BOX.dotsInRow) + BOX.margin];
}

/** Sources, hubs and targets, stage by stage. Services that all share one stage are set in two columns, to give their edges room. */
function stagesOf(traders) {
  const stages = [...new Set(traders.map((node) => node.stage))].sort().map((stage) => traders.filter((node) => node.stage === stage));
  if (stages.length > 1 || traders.length < 2) return stages;
  return [0, 1].map((side) => traders.filter((_, index) => index % 2 === side));
}

/** A column for each stage, and then one for the attackers. */
function placeNodes({ nodes, links }, width) {
  const of = (role) => nodes.filter((node) => node.role === role);
  const stages = stagesOf(nodes.filter((node) => node.role !== "attacker"));
  const rows = Math.max(...stages.map((stage) => stage.length * (stage[0].role === "hub" ? 2 : 1)));
  const narrow = width < 480;
  const most = narrow ? (stages.length > 2 ? 7 : 9) : 15;
  const tallness = (node) => (isBox(node) ? boxSize(node, most)[1] + 12 : node.role === "hub" ? 38 : 19);
  const needed = (stage) => stage.reduce((sum, node) => sum + tallness(node), 0);
  const height = Math.max(narrow ? 300 : 340, ...stages.map((stage) => needed(stage) + 36));
  const room = (stage) => Math.max(...stage.map((node) => (isBox(node) ? boxSize(node, most)[0] / 2 + 2 : 22 + LETTER * Math.min(most, node.label.length))));
  const attackers = of("attacker").length > 0;
  const margin = Math.max(0, (width - 800) / 5);
  const first = margin + Math.max(room(stages[0]), 30);
  const last = width - margin - room(stages.at(-1)) - (attackers ? (narrow ? 54 : 80) : 4);
  const columns = stages.map((stage, index) => ({
    // A party may hold nodes of several roles, and then no one heading is true.
    roles: new Set(stage.flatMap((node) => (isBox(node) ? node.members : [node])).map((node) => node.role)),
    x: first + ((last - first) * index) / Math.max(stages.length - 1, 1),
  }));
  const places = new Map();
  stages.forEach((stage, column) => {
    const spare = (height - 32 - needed(stage)) / stage.length;
    let top = 28;
    for (const node of stage) {
      places.set(node, [columns[column].x, top + (tallness(node) + spare) / 2]);
      top += tallness(node) + spare;
    }
  });
  if (attackers) columns.push({ roles: new Set(["attacker"]), x: width - margin - 28 });
  const taken = [];
  for (const node of of("attacker")) {
    const victims = links.filter((link) => nodes[link.ends[1]] === node).map((link) => places.get(nodes[link.ends[0]])[1]);
    let y = victims.reduce((sum, one) => sum + one, 0) / victims.length;
    while (taken.some((other) => Math.abs(other - y) < 14)) y += 14;
    taken.push(y);
    places.set(node, [columns.at(-1).x, y]);
  }
  return { places, columns, height, most, radius: rows > 14 ? 6 : 10, thickest: rows > 14 ? 7 : 16 };
}

/** A source's label is to its left, a hub's above it, and a target's to its right. */
function labelOf(node, [x, y], radius, most) {
  const ways = { source: [x - radius - 6, y + 4, "end"], hub: [x, y - radius - 5, "middle"], target: [x + radius + 6, y + 4, "start"] };
  const [left, top, anchor] = ways[node.role];
  return svg("text", { class: "halo", x: left, y: top, "text-anchor": anchor }, clipped(node.label, most));
}

/** The side of a box, 1 for the right or -1 for the left, at which its listed nodes are: the one that faces the others. */
const dotSide = (node) => (node.stage === 0 ? 1 : -1);

function memberPlace(node, index, [x, y], most) {
  const [width, height] = boxSize(node, most);
  const [left, top] = [x - width / 2, y - height / 2 + BOX.title];
  if (node.listed) return [x + dotSide(node) * (width / 2 - 15), top + BOX.row * (index + 0.5)];
  return [left + BOX.margin + BOX.dot * ((index % BOX.dotsInRow) + 0.5), top + 18 + BOX.dot * (Math.floor(index / BOX.dotsInRow) + 0.5)];
}

/** A party, in two layers: edges pass over its box, and under its nodes and names. */
function drawParty(node, place, most) {
  const [width, height] = boxSize(node, most);
  const [left, top] = [place[0] - width / 2, place[1] - height / 2];
  const text = (words, x, y, kind, anchor = "start") => svg("text", { class: `halo boxed ${kind}`, x, y, "text-anchor": anchor }, words);
  const members = node.members.map((member, index) => {
    const [x, y] = memberPlace(node, index, place, most);
    const name = clipped(member.label, most);
    return svg("g", {}, svg("title", {}, member.label),
      svg("circle", { class: `node ${member.role} ${member.attacked ? "attacked" : ""}`, cx: x, cy: y, r: node.listed ? 7 : 3.5 }),
      node.listed && (dotSide(node) > 0 ? text(name, x - 12, y + 4, "", "end") : text(name, x + 12, y + 4, "")));
  });
  const title = () => svg("title", {}, `${node.name} ${node.state}`);
  return {
    box: svg("rect", { class: `box ${node.state}`, x: left, y: top, width, height, rx: 8 }, title()),
    contents: svg("g", { class: "party" }, title(), text(clipped(node.label, most), left + BOX.margin, top + 17, "party-name"),
      !node.listed && text(`${count(node.nodes)} nodes`, left + BOX.margin, top + 33, "faint"),
      members, node.state === "down" && crossAt(...place, 10)),
  };
}

/** How far an edge within a column bows out. The edge back bows otherwise, and neither leaves the picture. */
function bowAt(x, width, downwards) {
  const isCentral = Math.abs(x - width / 2) < width / 8;
  if (isCentral) return downwards ? 45 : -45;
  return Math.sign(width / 2 - x) * (downwards ? 45 : 22);
}

function curve([x1, y1], [x2, y2], bow) {
  const bend = (x1 + x2) / 2 + bow;
  return `M${x1},${y1}C${bend},${y1} ${bend},${y2} ${x2},${y2}`;
}

function drawGraph(body, graph) {
  const width = body.clientWidth;
  const { places, columns, height, most, radius, thickest } = placeNodes(graph, width);
  const linkBetween = new Map(graph.links.map((link) => [String(link.ends), link]));
  const attacks = graph.links.filter((link) => graph.nodes[link.ends[1]].role === "attacker").map((link) => ({ ...link, members: [0, 0] }));
  const largest = Math.max(...graph.flows.map((edge) => edge.flow), 1e-300);
  const losses = graph.links.map((link) => link.loss).sort((a, b) => a - b);
  const usual = losses[Math.floor(losses.length / 2)] ?? 0;
  /** An edge ends at its node, or at the nearer side of a box whose nodes are not listed. */
  const endAt = (node, member, side) => {
    const [x, y] = places.get(node);
    if (node.listed) return memberPlace(node, member, [x, y], most);
    return isBox(node) ? [x + (side * boxSize(node, most)[0]) / 2, y] : [x, y];
  };
  const marks = [];
  const edges = [...attacks, ...graph.flows].sort((a, b) => a.flow - b.flow).map(({ ends, members, flow }) => {
    const [one, other] = ends.map((end) => graph.nodes[end]);
    const link = linkBetween.get(String(ends)); // An edge within a party has none.
    const across = Math.sign(places.get(other)[0] - places.get(one)[0]);
    const bowBetween = across ? 0 : bowAt(places.get(one)[0], width, places.get(other)[1] > places.get(one)[1]);
    const bow = one === other ? 45 * dotSide(one) : bowBetween;
    const [from, to] = [endAt(one, members[0], across || Math.sign(bow)), endAt(other, members[1], -across || Math.sign(bow))];
    const d = curve(from, to, bow);
    const attack = other.role === "attacker";
    const used = flow > 1e-4 * largest;
    // Loss that every link shares is said in the note: dots on all of them would single out none.
    if (link?.cut) marks.push(svg("path", { d, class: "edge cut", "stroke-width": 2 }), crossAt((from[0] + to[0]) / 2, (from[1] + to[1]) / 2, 6));
    else if (link?.loss > 1.5 * usual + 0.02) marks.push(svg("path", { d, class: "edge lossy", "stroke-width": 3 }));
    const names = [one, other].map((node, end) => (node.listed ? node.members[members[end]] : node).label);
    const said = `${names.join(" – ")}: ${attack ? "attack" : figure(flow, 4)}${link ? `, ${figure(100 * link.loss, 2)}% loss` : ""}`;
    return svg("path", {
      d, class: `edge ${link?.cut ? "" : attack ? "attack" : used ? "flow" : ""}`, "stroke-width": used ? 1 + (thickest * flow) / largest : 1,
    }, svg("title", {}, said));
  });
  const parties = graph.nodes.filter(isBox).map((node) => drawParty(node, places.get(node), most));
  const nodes = graph.nodes.filter((node) => !isBox(node)).map((node) => {
    const [x, y] = places.get(node);
    const kind = `node ${node.role} ${node.attacked ? "attacked" : ""} ${node.state}`;
    return svg("g", {}, svg("title", {}, `${node.name} ${node.state}`),
      node.role === "attacker"
        ? svg("path", { class: kind, d: `M${x},${y - radius}l${radius},${radius}l${-radius},${radius}l${-radius},${-radius}z` })
        : [svg("circle", { class: kind, cx: x, cy: y, r: radius }), labelOf(node, [x, y], radius, most)],
      node.state === "down" && crossAt(x, y, radius));
  });
  const headings = columns.filter(({ roles }) => roles.size === 1)
    .map(({ roles: [role], x }) => svg("text", { x, y: 14, class: "faint", "text-anchor": "middle" }, `${role}s`));
  slot(body, "picture").replaceChildren(svg("svg", { class: "drawing", width, height, role: "img", "aria-label": "The network" },
    headings, parties.map((party) => party.box), edges, marks, nodes, parties.map((party) => party.contents)));

  const key = (text, ...shapes) => html("span", {}, svg("svg", { width: 24, height: 16 }, shapes), text);
  const line = (kind, thick) => svg("path", { d: "M0,8h24", class: `edge ${kind}`, "stroke-width": thick });
  const dot = (kind) => svg("circle", { class: `node ${kind}`, cx: 12, cy: 8, r: 6 });
  const some = (state) => graph.nodes.some((node) => node.state === state);
  const has = (kind) => marks.some((mark) => mark.classList.contains(kind));
  slot(body, "note").replaceChildren(html("div", { class: "legend" },
    key("flow, by width", line("flow", 6)), graph.nodes.some((node) => node.attacked) && key("attacked", dot("attacked")),
    parties.length > 0 && key("a party", svg("rect", { class: "box", x: 2, y: 1, width: 20, height: 14, rx: 4 })),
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
  slot(body, "note", "p").textContent = heat.attacked.length ? "A diamond marks an attacked target." : "";
}
