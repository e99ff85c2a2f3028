showStatus(DATA.view.status);
keepDrawn(() => {
  const { view, download } = DATA;
  drawHeader(view);
  // Why a run did not succeed matters more than the plan at which it stopped.
  if (!["solved", "rounded"].includes(view.status)) drawSummary(view);
  if (hasDetails(view)) {
    drawPlan(view, download);
    drawNetwork(view, "");
  }
  drawSummary(view);
  if (hasDetails(view)) drawDetails(view, download);
  if (DATA.trace) drawSequence(card("sequence", "Messages", "wide"), DATA.trace);
});
