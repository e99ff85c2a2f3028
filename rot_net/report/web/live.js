// The live page: polls the observer, and sends it the controls' changes.
const headers = { Authorization: `Bearer ${DATA.token}` };
let latest = null;
let latestText = "";
let pairs = [];
let controlsFor = ""; // the run and the version of the problem

async function post(path, body) {
  const answer = document.getElementById("answer");
  try {
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
    const { error, links, node, version } = await response.json();
    const done = [links && `Changed ${count(links)} directed links.`, node && `${node} is lying.`, version && `The problem is now at version ${version}.`];
    answer.textContent = error ?? done.find(Boolean) ?? "";
    answer.classList.toggle("error", Boolean(error));
  } catch {
    answer.textContent = "The observer does not answer.";
  }
}

/** It shows the chosen node's present bounds. An observer that does not hold them says so. */
async function fillBounds(form, chosen) {
  const rows = await (await fetch("api/bounds", { headers })).json();
  if (rows.error) return form.replaceChildren(html("p", { class: "note" }, rows.error));
  const node = html("select", { id: "node" }, rows.slice(0, 5000).map((row) => html("option", { value: row.node }, row.node)));
  const amount = (id, placeholder) => html("input", { id, placeholder, type: "number", min: 0, step: "any" });
  const [least, most] = [amount("min", "0"), amount("max", "no limit")];
  if (rows.some((row) => row.node === chosen)) node.value = chosen;
  node.onchange = () => {
    const row = rows.find((one) => one.node === node.value);
    least.value = row.min;
    most.value = row.max ?? "";
  };
  node.onchange();
  form.replaceChildren(html("label", {}, "node", node), html("label", {}, "min", least), html("label", {}, "max", most), html("button", {}, "Change bounds"));
  form.onsubmit = (event) => {
    event.preventDefault();
    post("api/bounds", { node: node.value, min: Number(least.value), max: most.value === "" ? null : Number(most.value) });
  };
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
  const bounds = html("form", { id: "bounds" });
  fillBounds(bounds, document.getElementById("node")?.value);
  const answer = document.getElementById("answer") ?? html("p", { id: "answer", class: "note", role: "status" });
  card("controls", "", "wide").replaceChildren(form, lying, bounds, answer);
}

/** Whether the next audit is well overdue, going by how long rounds have taken so far. */
function stalled({ status, history, seconds, phases, version }) {
  const began = phases[version - 1]?.at ?? 0;
  const last = history.findLast((row) => (row.version ?? 1) === version);
  const expected = last ? ((last.seconds - began) / last.rounds) * Math.max(8, last.rounds / 4) : 2;
  return status === "negotiating" && seconds - (last?.seconds ?? began) > 1 + 2 * expected;
}

function draw() {
  if (!latest) return;
  drawSummary(latest);
  // An update may bring other services and bounds.
  const problem = latest.version === 1 ? "first" : `${latest.run}/${latest.version}`;
  if (problem !== controlsFor) drawControls(latest);
  controlsFor = problem;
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
