// A sweep's report: time to solution against each fault that it varied.
const AXES = {
  loss: { title: "loss, %", scale: 100, say: (value) => `${figure(100 * value, 3)}% loss` },
  delay: { title: "delay, ms", scale: 1000, say: (value) => `${figure(1000 * value, 3)} ms` },
  jitter: { title: "jitter, ms", scale: 1000, say: (value) => `±${figure(1000 * value, 3)} ms` },
};
const varies = (key) => new Set(DATA.sweep.map((row) => row[key])).size > 1;

function drawAgainst(key) {
  const groups = new Map();
  for (const row of DATA.sweep.filter((one) => one.solved).sort((a, b) => a[key] - b[key])) {
    const name = ["method", "pacing", ...Object.keys(AXES)].filter((other) => other !== key && varies(other))
      .map((other) => AXES[other]?.say(row[other]) ?? escaped(row[other])).join(", ");
    groups.set(name, [...(groups.get(name) ?? []), row]);
  }
  const tints = ["flow", "bound", "good", "other", "attack", "faint"];
  const traces = [...groups].map(([name, rows], index) => ({
    name, mode: "lines+markers", x: rows.map((row) => AXES[key].scale * row[key]), y: rows.map((row) => row.seconds),
    line: { color: colour(tints[index % tints.length]), dash: ["solid", "dash", "dot"][Math.floor(index / tints.length) % 3] },
    error_y: { symmetric: false, thickness: 1, array: rows.map((row) => row.high - row.seconds), arrayminus: rows.map((row) => row.seconds - row.low) },
  }));
  const body = card(key, `Time to solution against ${key}`);
  plot(body, traces, {
    height: 320 + 10 * traces.length, showlegend: traces.length > 1, xaxis: { title: AXES[key].title },
    yaxis: { title: "simulated seconds", rangemode: "tozero" }, legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
  });
  slot(body, "note", "p").textContent = "Medians of the solved runs. Bars span the 10th to the 90th percentile.";
}

keepDrawn(() => {
  const total = (key) => DATA.sweep.reduce((sum, row) => sum + row[key], 0);
  const times = DATA.sweep.filter((row) => row.solved).map((row) => row.seconds);
  card("summary", "", "wide").replaceChildren(
    html("p", {}, `${count(total("solved"))} of ${count(total("runs"))} runs were solved, under ${count(DATA.sweep.length)} conditions.`),
    times.length ? html("p", {}, `The median time ranged from ${figure(Math.min(...times), 3)} to ${figure(Math.max(...times), 3)} simulated seconds.`) : "");
  ["loss", "delay", ...(varies("jitter") ? ["jitter"] : [])].forEach(drawAgainst);
  drawTable(card("conditions", "Conditions", "wide"), { rows: DATA.sweep, count: 0 }, [
    ["method", (row) => row.method, true], ["pacing", (row) => row.pacing, true],
    ...Object.entries(AXES).map(([key, axis]) => [axis.title, (row) => figure(axis.scale * row[key], 3)]),
    ["solved", (row) => `${row.solved}/${row.runs}`], ["seconds", (row) => figure(row.seconds, 3)],
    ["10–90%", (row) => `${figure(row.low, 3)}–${figure(row.high, 3)}`], ["rounds", (row) => count(row.rounds)], ["messages", (row) => count(row.sent)],
  ]);
});
