// A sweep's report: time to solution against each fault, methods side by side, and what privacy costs.
const AXES = {
  loss: { title: "loss, %", scale: 100, say: (value) => `${figure(100 * value, 3)}% loss` },
  delay: { title: "delay, ms", scale: 1000, say: (value) => `${figure(1000 * value, 3)} ms` },
  jitter: { title: "jitter, ms", scale: 1000, say: (value) => `±${figure(1000 * value, 3)} ms` },
};
const varies = (key) => new Set(DATA.sweep.map((row) => row[key])).size > 1;

const LABELS = ["method", "pacing", ...DATA.varied];
const NAMED = ["method", "pacing", "problem", "lie"]; // Their values speak for themselves.
const SAVING = { displayModeBar: "hover", displaylogo: false, modeBarButtons: [["toImage"]], toImageButtonOptions: { format: "svg", filename: "chart" } };

function said(row, key) {
  if (Object.hasOwn(AXES, key)) return AXES[key].say(row[key]);
  if (key === "privacy") return row[key] ? `ε = ${figure(row[key])}` : "no privacy";
  if (row[key] === null) return "";
  return NAMED.includes(key) ? row[key] : `${key} = ${row[key]}`;
}

/** Rows by the words for the conditions that vary, of these. */
function grouped(rows, keys) {
  const groups = new Map();
  const varying = keys.filter(varies);
  for (const row of rows) {
    const name = varying.map((key) => said(row, key)).filter(Boolean).join(", ");
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(row);
  }
  return [...groups];
}
const others = (key) => [...LABELS, ...Object.keys(AXES)].filter((other) => other !== key);

function drawAgainst(key) {
  const traces = grouped(DATA.sweep.filter((one) => one.solved).sort((a, b) => a[key] - b[key]), others(key)).map(([name, rows], index) => ({
    name: escaped(name), mode: "lines+markers", x: rows.map((row) => AXES[key].scale * row[key]), y: rows.map((row) => row.seconds), line: lineOf(index),
    error_y: { symmetric: false, thickness: 1, array: rows.map((row) => row.high - row.seconds), arrayminus: rows.map((row) => row.seconds - row.low) },
  }));
  const body = card(key, `Time to solution against ${key}`);
  plot(body, traces, {
    height: 320 + 10 * traces.length, showlegend: traces.length > 1, xaxis: { title: AXES[key].title },
    yaxis: { title: "simulated seconds", rangemode: "tozero" }, legend: ABOVE,
  }, SAVING);
  slot(body, "note", "p").textContent = "Medians of the solved runs. Bars span the 10th to the 90th percentile.";
}

/** For each network, how the gap of each method closes in its first run. */
function drawCurves() {
  grouped(DATA.curves, Object.keys(AXES)).slice(0, 12).forEach(([network, points], number) => {
    for (const [key, title] of [["rounds", "rounds"], ["seconds", "simulated seconds"], ["bytes", "bytes"]]) {
      const traces = grouped(points, LABELS).map(([name, rows], index) => ({
        name: escaped(name), mode: "lines", x: rows.map((row) => row[key]), y: rows.map((row) => row.gap || null), line: lineOf(index),
      }));
      plot(card(`gap-${number}-${key}`, `Gap against ${title}${network && `: ${network}`}`), traces, {
        height: 280, showlegend: true, legend: ABOVE, xaxis: { title, type: "log", dtick: 1, exponentformat: "SI" },
        yaxis: { title: "relative gap", type: "log", exponentformat: "power", dtick: 2 },
      }, SAVING);
    }
  });
}

function drawPrivacy() {
  const charts = [["true_value", "The plan's true worth", "mean true value"], ["neighbour_error", "A curious neighbour's error", "error in the sources' utilities"]];
  for (const [key, heading, title] of charts.filter(([one]) => DATA.sweep.some((row) => row[one] !== null))) {
    const traces = grouped(DATA.sweep, others("privacy")).flatMap(([name, rows], index) => {
      const noisy = rows.filter((row) => row.privacy).sort((a, b) => a.privacy - b.privacy);
      const [x, plain] = [noisy.map((row) => row.privacy), rows.find((row) => !row.privacy)?.[key]];
      return [
        { name: escaped(name || "with noise"), mode: "lines+markers", x, y: noisy.map((row) => row[key]), line: lineOf(index) },
        { name: "no privacy", mode: "lines", x, y: x.map(() => plain), line: { ...lineOf(index), dash: "dot" }, showlegend: !index },
      ];
    });
    plot(card(key, `${heading} against ε`), traces, { height: 300, showlegend: true, legend: ABOVE, xaxis: { title: "ε", type: "log" }, yaxis: { title } }, SAVING);
  }
}

keepDrawn(() => {
  const total = (key) => DATA.sweep.reduce((sum, row) => sum + row[key], 0);
  const times = DATA.sweep.filter((row) => row.solved).map((row) => row.seconds);
  card("summary", "", "wide").replaceChildren(
    html("p", {}, `${count(total("solved"))} of ${count(total("runs"))} runs were solved, under ${count(DATA.sweep.length)} conditions.`),
    times.length ? html("p", {}, `The median time ranged from ${figure(Math.min(...times), 3)} to ${figure(Math.max(...times), 3)} simulated seconds.`) : "");
  if (varies("privacy")) drawPrivacy();
  if (varies("method")) drawCurves();
  ["loss", "delay", ...(varies("jitter") ? ["jitter"] : [])].forEach(drawAgainst);
  drawTable(card("conditions", "Conditions", "wide"), { rows: DATA.sweep, count: 0 }, [
    ["method", (row) => row.method, true], ["pacing", (row) => row.pacing, true],
    ...DATA.varied.map((key) => [key, (row) => said(row, key), true]),
    ...("lie" in DATA.sweep[0] ? [["caught", (row) => `${row.caught}/${row.runs}`]] : []),
    ...Object.entries(AXES).map(([key, axis]) => [axis.title, (row) => figure(axis.scale * row[key], 3)]),
    ["solved", (row) => `${row.solved}/${row.runs}`], ["seconds", (row) => figure(row.seconds, 3)],
    ["10–90%", (row) => `${figure(row.low, 3)}–${figure(row.high, 3)}`], ["rounds", (row) => count(row.rounds)], ["messages", (row) => count(row.sent)],
  ]);
});
