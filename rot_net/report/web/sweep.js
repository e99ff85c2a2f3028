// A sweep's report. sweep_report.py chooses the charts and computes their lines.
const DASHES = { solid: "solid", dashed: "6px,4px", dotted: "2px,3px", dashdot: "8px,3px,2px,3px" };
const BANDS = "Lines are medians over the seeds, and bands span the 10th to the 90th percentile.";
const brief = (value) => (value && Math.abs(value) < 0.01 ? value.toExponential(1) : figure(value, 3));

function tracesOf(line) {
  const edge = { x: line.x, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false, legendgroup: line.label };
  const band = line.band ? [{ ...edge, y: line.band[0] }, { ...edge, y: line.band[1], fill: "tonexty", fillcolor: `${line.colour}33` }] : [];
  const sizes = line.x.map((_, place) => (!line.marked || line.marked.includes(place) ? 7 : 0));
  return [...band, {
    name: escaped(line.label), x: line.x, y: line.y, legendgroup: line.label, mode: line.marker ? "lines+markers" : "lines",
    line: { color: line.colour, dash: DASHES[line.dash] }, marker: { symbol: line.marker ?? "circle", size: sizes, opacity: 1, line: { width: 0 } },
  }];
}

/** A logarithmic axis gets a tick at powers of ten, and so spans at least two of them. */
function logAxis(values) {
  const low = Math.floor(Math.log10(values.reduce((a, b) => Math.min(a, b), Infinity)));
  const high = Math.max(Math.ceil(Math.log10(values.reduce((a, b) => Math.max(a, b), 0))), low + 1);
  const margin = 0.03 * (high - low);
  return { type: "log", range: [low - margin, high + margin], dtick: Math.ceil((high - low) / 6), exponentformat: "power" };
}
const heights = (chart) => chart.series.flatMap((line) => line.band?.flat() ?? line.y);

/** The legend is the page's own, so that long names wrap and nothing covers them. */
function legendEntry(line) {
  const dashes = line.dash === "solid" ? "none" : DASHES[line.dash];
  const stroke = svg("path", { d: "M0 5H30", stroke: line.colour, "stroke-width": 2.5, "stroke-dasharray": dashes });
  return html("span", {}, svg("svg", { width: 30, height: 10, style: "flex: none" }, stroke), line.label);
}

/** `sharing` has the charts whose axes are the same. */
function drawChart(body, chart, sharing = [chart]) {
  const xaxis = chart.log_x ? logAxis(chart.series.flatMap((line) => line.x)) : { exponentformat: "SI" };
  if (sharing.length > 1) xaxis.range = [0, 1.04 * sharing.flatMap((one) => one.series).reduce((most, line) => Math.max(most, line.x.at(-1) ?? 0), 0)];
  const yaxis = chart.log_y ? logAxis(sharing.flatMap(heights)) : { exponentformat: "SI", rangemode: chart.log_x ? "normal" : "tozero" };
  plot(body, chart.series.flatMap(tracesOf), { height: 270, xaxis: { title: chart.x_label, ...xaxis }, yaxis: { title: chart.y_label, ...yaxis } });
  slot(body, "legend").replaceChildren(...chart.series.map(legendEntry));
  const save = slot(body, "save", "button");
  save.textContent = "Save as SVG";
  save.onclick = () => {
    const { data, layout } = body.querySelector(".plot");
    const withLegend = { ...layout, showlegend: true, legend: ABOVE };
    Plotly.downloadImage({ data, layout: withLegend }, { format: "svg", filename: "chart", width: 640, height: 400 });
  };
}

function drawSummary() {
  const total = (key) => DATA.sweep.reduce((sum, row) => sum + row[key], 0);
  const compared = DATA.varied.length ? `This sweep compares by ${new Intl.ListFormat("en").format(DATA.varied)}. ` : "";
  card("summary", "", "wide").replaceChildren(
    html("p", {}, `${compared}${count(total("solved"))} of ${count(total("runs"))} runs were solved.`),
    html("p", { class: "note" }, `${DATA.fixed.length ? `In every run: ${DATA.fixed.join(", ")}. ` : ""}${BANDS}`));
}

function drawConditions() {
  const body = card("conditions", "Medians of each condition", "wide");
  drawTable(body, { rows: DATA.sweep, count: 0 }, [
    ...DATA.varied.map((key, place) => [key, (row) => row.names[place], true]),
    ...(DATA.has_lies ? [["caught", (row) => `${row.caught}/${row.runs}`]] : []),
    ["solved", (row) => `${row.solved}/${row.runs}`], ["last gap", (row) => brief(row.last_gap)], ["last value", (row) => figure(row.last_value)],
    ["seconds", (row) => figure(row.seconds, 3)], ["10–90%", (row) => (row.solved ? `${figure(row.low, 3)}–${figure(row.high, 3)}` : "–")],
    ["rounds", (row) => count(row.rounds)], ["messages", (row) => count(row.sent)], ["payload, bytes", (row) => count(row.payload_bytes)],
    ...(DATA.varied.includes("services") ? [] : [["services", (row) => count(row.services)]]),
  ]);
  slot(body, "note", "p").append(" The last gap and value are those of each run's last audit. Time, rounds and traffic are of the solved runs.");
}

function drawConvergence() {
  const body = card("convergence", "How the gap closed", "wide");
  const chooser = slot(body, "chooser", "label");
  if (!chooser.children.length) {
    chooser.append("against", html("select", {}, DATA.convergence.map((choice) => html("option", {}, choice.label))));
    chooser.onchange = drawConvergence;
  }
  const { panels, count: all } = DATA.convergence[chooser.querySelector("select").selectedIndex];
  const grid = slot(body, "panels");
  const places = panels.map((_, place) => slot(grid, `panel-${place}`)); // All come first, since they share the width.
  panels.forEach((chart, place) => {
    slot(places[place], "title", "h3").textContent = chart.title;
    drawChart(places[place], chart, panels);
  });
  const rest = all > panels.length ? ` These are the first ${panels.length} of ${count(all)} conditions: rot_net.plot_convergence draws them all.` : "";
  slot(body, "note", "p").textContent = `A run that has ended counts with its last gap.${rest}`;
}

keepDrawn(() => {
  drawSummary();
  for (const chart of DATA.comparisons) drawChart(card(chart.id, chart.title), chart);
  drawConditions();
  if (DATA.convergence.length) drawConvergence();
});
