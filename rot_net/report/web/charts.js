// A run's view, as the live page and the report both draw it.
const figureItem = (id, name, value) => html("div", {}, html("dt", {}, name), html("dd", { id }, value));

function drawHeader(view) {
  document.getElementById("problem").textContent = view.provenance[0] ?? "";
  document.getElementById("headline").replaceChildren(
    figureItem("value", "value", figure(view.value)),
    figureItem("gap", "duality gap", view.gap === null ? "–" : view.gap.toExponential(1)),
    figureItem("rounds", "rounds", count(view.rounds)));
}

function drawSummary(view) {
  const worth = view.minimize ? "cost" : "utility";
  const real = view.attacked
    ? [figureItem("without", `${worth} with no attack`, figure(view.without_attack)), figureItem("under", `${worth} under attack`, figure(view.under_attack))]
    : [];
  card("summary", "", "wide").replaceChildren(
    ...view.sentences.map((sentence) => html("p", {}, sentence)),
    html("dl", { class: "figures" }, real),
    ...[view.effort, ...view.provenance.slice(1)].map((line) => html("p", { class: "note" }, line)));
}

/** The phases that have begun, each with the time at which the next took over. */
function phasesOf(view, end) {
  const begun = view.phases.slice(0, view.version);
  return begun.map((phase, index) => ({ ...phase, until: begun[index + 1]?.at ?? end }));
}

/** The audits, with a break at each update. With `holding`, a phase's last figures last until the next begins. */
function auditsOf(view, end, holding) {
  if (view.phases.length < 2) return view.history;
  return phasesOf(view, end).flatMap((phase) => {
    const rows = view.history.filter((row) => row.version === phase.version);
    return [...rows, ...(holding && rows.length ? [{ ...rows.at(-1), seconds: phase.until, held: true }] : []), {}];
  });
}

/** A level for each phase that was solved. */
function optimumOf(view, end) {
  const solved = phasesOf(view, end).filter((phase) => phase.status === "solved");
  return {
    x: solved.flatMap((phase) => [phase.at, phase.until, null]), y: solved.flatMap((phase) => [phase.value, phase.value, null]),
    name: "optimum", mode: "lines", opacity: 0.35, line: { color: colour("good"), width: 8 },
  };
}

function drawPhases(view) {
  const rows = view.phases.slice(-500);
  drawTable(card("phases", "Phases", "wide"), { rows, count: rows.length }, [
    ["version", (row) => count(row.version)], ["at", (row) => `${figure(row.at, 4)}s`],
    ["status", (row) => row.status.replace("_", " "), true], ["value", (row) => figure(row.value)], ["bound", (row) => figure(row.bound)],
    ["rounds", (row) => count(row.rounds)], ["seconds", (row) => figure(row.seconds, 3)], ["moved", (row) => figure(row.moved, 4)],
    ["change", (row) => row.text, true],
  ]);
}

function drawProgress(view) {
  // With no delay the simulated clock stands still, and rounds are the only measure.
  const timed = view.seconds > 0;
  const when = (row) => (timed ? row.seconds : row.rounds) ?? null;
  const changing = timed && view.phases.length > 1;
  // The last phase may end as soon as it begins, and needs some width too.
  const end = Math.max(timed ? view.seconds : view.rounds, ...view.history.map(when), 1e-3) * (changing ? 1.15 : 1);
  const xaxis = { title: timed ? `${view.options.runtime === "virtual" ? "simulated " : ""}seconds` : "round", range: [0, 1.03 * end] };
  const events = timed ? view.events.filter((event) => event.at <= end) : [];
  const shapes = events.map((event) => ({
    type: event.until ? "rect" : "line", x0: event.at, x1: Math.min(event.until ?? event.at, end), yref: "paper", y0: 0, y1: 1, layer: "below",
    fillcolor: colour("attack"), opacity: event.until ? 0.12 : 0.8,
    line: { width: event.until ? 0 : 1, dash: "dot", color: colour(event.action === "heal" ? "good" : "attack") },
  }));
  const floors = { gap: 0, violation: view.options.tol / 100 }; // Left off the log scale: a zero, and mere rounding.
  const series = (key, name, tint, dash = "solid") => {
    const rows = auditsOf(view, end, timed && !(key in floors));
    return {
      x: rows.map(when), y: rows.map((row) => (row[key] <= floors[key] ? null : row[key] ?? null)), name,
      mode: rows.length > 60 ? "lines" : "lines+markers", line: { color: colour(tint), dash, width: 2 },
      marker: { size: rows.map((row) => (row.held ? 0 : 5)), opacity: 1, line: { width: 0 } },
    };
  };
  const optimum = changing ? [optimumOf(view, end)] : [];
  plot(card("closing", "Value and bound"), [...optimum, series("value", "value", "flow"), series("bound", "bound", "bound", "dash")], {
    xaxis, yaxis: { title: view.minimize ? "cost" : "utility", exponentformat: "SI" }, shapes, showlegend: true, margin: { l: 60, r: 10, t: 24, b: 44 },
  });
  const tolerance = {
    x: [0, 0.05 * end, 1.03 * end], y: Array(3).fill(view.options.tol), mode: "lines+text", text: ["", "tolerance", ""],
    textposition: "top right", textfont: { color: colour("faint") }, hoverinfo: "skip", line: { color: colour("faint"), dash: "dot", width: 1 },
    showlegend: false,
  };
  const body = card("gaps", "Duality gap");
  // A plan that misses a minimum can score past the bound, and a small gap does not yet end the run.
  const unmet = view.history.some((row) => row.violation > view.options.tol) ? [series("violation", "unmet minimum", "bound", "dash")] : [];
  plot(body, [series("gap", "gap", "flow"), ...unmet, tolerance], {
    xaxis, yaxis: { title: "relative gap", type: "log", exponentformat: "power", dtick: 2 }, shapes,
    showlegend: unmet.length > 0, margin: { l: 60, r: 10, t: events.length || unmet.length ? 24 : 8, b: 44 },
    annotations: events.map((event, index) => ({ x: event.at, y: 1, yref: "paper", yanchor: "bottom", showarrow: false, text: `${index + 1}` })),
  });
  slot(body, "note", "p").textContent = events.map((event, index) => `${index + 1}. ${event.text} at ${figure(event.at, 3)}s`).join("; ");
}

/** A bar for each of the worst edges, under its own label, so that long names fit a narrow screen. */
function drawAttack(view) {
  const byHarm = view.attack.rows.some((row) => row.harm);
  const body = card("attack", "The attack");
  const size = (row) => (byHarm ? row.harm : Math.max(Math.abs(row.shift), Math.abs(row.threshold_shift)));
  const rows = [...view.attack.rows].sort((a, b) => size(b) - size(a)).slice(0, 10);
  const signed = (value) => `${value > 0 ? "+" : ""}${figure(value, 3)}`;
  const bar = (row) => {
    const shifts = [`${signed(row.shift)} a unit`, row.threshold_shift && `threshold ${signed(row.threshold_shift)}`].filter(Boolean).join(", ");
    return html("div", { class: "bar" },
      html("span", {}, `${row.source} → ${row.target} `, html("small", {}, shifts)), html("b", {}, byHarm ? figure(row.harm, 4) : ""),
      html("i", { style: `width: ${(100 * size(row)) / size(rows[0])}%` }));
  };
  slot(body, "bars").replaceChildren(...rows.map(bar));
  const ranking = byHarm ? `By what each edge ${view.minimize ? "adds to the cost" : "takes off the utility"}.` : "By the size of the shift.";
  slot(body, "note", "p").textContent = view.attack.count > rows.length ? `${ranking} The worst ${rows.length} of ${count(view.attack.count)}.` : ranking;
}

function drawPlan(view, download) {
  const plan = card("plan", "Plan");
  drawTable(plan, view.plan, [["source", (row) => row.source, true], ["target", (row) => row.target, true], ["amount", (row) => figure(row.amount, 5)]]);
  if (!plan.querySelector("a")) plan.append(html("p", { class: "note" }, html("a", { href: download, download: "plan.csv" }, "Download plan.csv")));
}

/** With too many services to draw, the heat map stands for the network. */
function drawNetwork(view, kind) {
  const body = card("network", "", kind);
  if (view.graph) drawGraph(slot(body, "graph"), view.graph);
  else drawHeat(slot(body, "heat"), view.heat);
  slot(body, view.graph ? "heat" : "graph").remove();
}

/** Whether there is more to show than why the run ended. */
const hasDetails = (view) => view.value !== null || view.evidence.count > 0 || view.phases.length > 1;

/** All that follows the network and the summary. A card keeps the place at which it was first drawn. */
function drawDetails(view, download, live = false) {
  if (view.evidence.count) {
    drawTable(card("evidence", "Evidence of lies", "wide"), view.evidence, [
      ["accused", (row) => row.accused ?? `one end of ${row.link.join(" ↔ ")}`, true], ["caught at", (row) => row.what, true],
      ["by", (row) => row.by, true], ["kind", (row) => (row.kind === "data" ? "its record, against its data" : "a neighbour's word"), true],
      ["round", (row) => count(row.round)],
    ]);
  } else removeCard("evidence");
  const changing = view.phases.length > 1;
  if (live || view.history.length > 1) drawProgress(view);
  if (changing) drawPhases(view);
  else removeCard("phases");
  const summed = view.graph?.nodes.some((node) => node.nodes > 1 && !node.listed);
  if (summed) drawHeat(card("heat", "Flow from sources to targets", "wide"), view.heat);
  else removeCard("heat");
  drawPlan(view, download);
  if (view.attack.count) drawAttack(view);
  else removeCard("attack");
  if (view.prices.count) {
    drawTable(card("prices", "Shadow prices"), view.prices, [
      ["node", (row) => row.node, true], ["bound", (row) => row.bound, true],
      ["one more unit", (row) => figure(row.price, 4)], ["unique", (row) => (row.unique ? "yes" : "no")],
    ]);
  } else removeCard("prices");
  if (view.shortfall.count) {
    drawTable(card("shortfall", "Shortfall"), view.shortfall, [["target", (row) => row.target, true], ...["wanted", "received", "shortfall"].map((key) => [key, (row) => figure(row[key], 5)])]);
  } else removeCard("shortfall");
  if (view.links.count) {
    drawTable(card("links", "Links", "wide"), view.links, [
      ["from", (row) => row.from, true], ["to", (row) => row.to, true],
      ...["sent", "dropped", "duplicated", "corrupted", "bytes"].map((key) => [key, (row) => count(row[key])]),
      ["delay, ms", (row) => (row.delay === null ? "–" : (1000 * row.delay).toFixed(1))],
    ]);
  }
}
