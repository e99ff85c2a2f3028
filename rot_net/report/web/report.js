showStatus(DATA.view.status);
keepDrawn(() => {
  drawView(DATA.view, DATA.download);
  if (DATA.trace) drawSequence(card("sequence", "Messages", "wide"), DATA.trace);
});
