// The live page: polls the observer, and sends it the controls' changes.
const headers = { Authorization: `Bearer ${DATA.token}` };
let latest = null;
let latestText = "";
let pairs = [];

async function post(path, body) {
  const answer = document.getElementById("answer");
  try {
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
    const { error, links, node } = await response.json();
    answer.textContent = error ?? (links ? `Changed ${count(links)} directed links.` : node ? `${node} is lying.` : "");
    answer.classList.toggle("error", Boolean(error));
  } catch {
    answer.textContent = "The observer does not answer.";
  }
}

function drawControls(view) {
  pairs = view.links.rows.map((row) => [row.from, row.to]).filter(([one, other], index, all) => !all.slice(0, index).some(([a, b]) => a === other && b === one));
  const link = html("select", { id: "link" }, html("option", { value: -1 }, "all links"), pairs.map((pair, index) => html("option", { value: index }, pair.join(" ↔ "))));
  const [delay, loss] = [html("input", { id: "delay", placeholder: "50ms" }), html("input", { id: "loss", placeholder: "30%" })];
  const change = (changes) => post("api/links", { between: pairs[link.value], ...changes });
  const withUnit = (input, unit) => (/^\s*[\d.]+\s*$/.test(input.value) ? input.value.trim() + unit : input.value || undefined);
  const button = (text, action, kind = "") => Object.assign(html("button", { type: "button", class: kind }, text), { onclick: action });
  const form = html("form", {}, html("label", {}, "link", link), html("label", {}, "delay", delay), html("label", {}, "loss", loss),
    html("button", {}, "Set"), button("Cut", () => change({ cut: true })), button("Heal", () => change({ cut: false })),
    button("Run again", () => post("api/again", {}), "main"));
  form.onsubmit = (event) => { event.preventDefault(); change({ delay: withUnit(delay, "ms"), loss: withUnit(loss, "%") }); };
  const choice = (id, names) => html("select", { id }, names.map((name) => html("option", { value: name }, name)));
  const [liar, how] = [choice("liar", view.services), choice("how", ["noise", "stubborn", "inflate", "false-tally", "false-verdict"])];
  const lying = html("form", {}, html("label", {}, "liar", liar), html("label", {}, "how", how), html("button", {}, "Lie"));
  lying.onsubmit = (event) => { event.preventDefault(); post("api/lie", { node: liar.value, how: how.value }); };
  card("controls", "", "wide").append(form, lying, html("p", { id: "answer", class: "note", role: "status" }));
}

/** Whether the next audit is well overdue, going by how long rounds have taken so far. */
function stalled({ status, history, seconds }) {
  const last = history.at(-1);
  const expected = last ? (last.seconds / last.rounds) * Math.max(8, last.rounds / 4) : 2;
  return status === "negotiating" && seconds - (last?.seconds ?? 0) > 1 + 2 * expected;
}

function draw() {
  if (!latest) return;
  drawSummary(latest);
  if (!document.getElementById("controls")) drawControls(latest);
  drawView(latest, `plan.csv?token=${DATA.token}`, true);
}

async function poll() {
  let text = null;
  try {
    const response = await fetch("api/state", { headers });
    text = response.ok ? await response.text() : null;
  } catch { /* shown below */ }
  setTimeout(poll, 400);
  if (text === null) return showStatus("disconnected");
  latest = JSON.parse(text);
  showStatus(stalled(latest) ? "stalled" : latest.status);
  if (text !== latestText) draw();
  latestText = text;
}
keepDrawn(draw);
poll();
