// An assessment: each plan's value against bolder attackers.
keepDrawn(() => {
  const rows = DATA.frontier;
  if (rows.length) {
    const byChance = "detection" in rows[0];
    const series = { resilient: "the resilient plan", naive: "the plan that ignores the attacker", half_noise: "resilient, with half the report noise" };
    const traces = Object.entries(series).filter(([key]) => key in rows[0]).map(([key, name], index) => ({
      name, mode: "lines+markers", line: lineOf(index), y: rows.map((row) => row[key]), x: rows.map((row) => (byChance ? 100 * row.detection : row.budget)),
    }));
    const body = card("frontier", "Value against bolder attackers", "wide");
    plot(body, traces, {
      height: 380, showlegend: true, legend: ABOVE, yaxis: { title: "value" },
      xaxis: { title: byChance ? "chance of being caught that the attacker accepts, %" : "largest attack budget, total or limit" },
    });
    slot(body, "note", "p").textContent = byChance
      ? "The distance to the line for half the noise is what better monitoring is worth. The chance is the best test's: a real detector catches less."
      : "Every budget is scaled alike. Give targets a report_noise to see what better monitoring is worth.";
  }
  drawTable(card("plans", "Plans", "wide"), { rows: DATA.plans, count: 0 }, [
    ["plan", (row) => row.plan, true], ["no attack", (row) => figure(row.without_attack)],
    ["its worst attack", (row) => figure(row.under_attack)], ["value", (row) => figure(row.guarantee)],
  ]);
});
