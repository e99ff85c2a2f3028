// The live page: polls the observer, and sends it the controls' changes.
const headers = { Authorization: `Bearer ${DATA.token}` };
let latest = null;
let latestText = "";
let controlsFor = ""; // the run and the version of the problem
let bounds = [];

/** Returns whether the change was made. */
async function post(path, body) {
  try {
    const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(body) });
    const { error, links, node, version } = await response.json();
    const done = [links && `Changed ${count(links)} directed links.`, node && `${node} is lying.`, version && `The problem is now at version ${version}.`];
    showAnswer(error ?? done.find(Boolean) ?? "", Boolean(error));
    return !error;
  } catch {
    showAnswer("The observer does not answer.", true);
    return false;
  }
}

function showAnswer(text, failed) {
  byId("answer").textContent = text;
  byId("answer").classList.toggle("error", failed);
}

const byId = (id) => document.getElementById(id);
const isEdited = (input) => input.classList.contains("edited");

/** A field that shows what is in force, except from when the user types in it until that is sent, or dropped by Escape. */
function field(id, attributes = {}) {
  const input = html("input", { id, autocomplete: "off", ...attributes });
  input.oninput = () => input.classList.add("edited");
  input.onkeydown = (event) => {
    if (event.key === "Escape") dropEdits([input]);
  };
  return input;
}

function dropEdits(inputs) {
  for (const input of inputs) input.classList.remove("edited");
  showFaults();
  showBounds();
}

function showInField(input, text, placeholder) {
  input.placeholder = placeholder;
  if (isEdited(input) || input.value === text) return;
  input.value = text;
  // Otherwise a key that was meant to replace the old text would add to the new.
  if (input === document.activeElement) input.select();
}

/** What is refused stays to be corrected, and so does what was typed while the answer was on its way. */
async function postFields(path, body, inputs) {
  const sent = inputs.map((input) => input.value);
  if (await post(path, body)) dropEdits(inputs.filter((input, index) => input.value === sent[index]));
}

/** Each option is [value, text]. The choice stays if it is still offered. */
function setOptions(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => html("option", { value }, text)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

const namesAsOptions = (names) => names.map((name) => [name, name]);
const chosenPair = () => (byId("link").value ? JSON.parse(byId("link").value) : undefined);
const FAULT_FIELDS = { delay: { scale: 1000, unit: "ms" }, loss: { scale: 100, unit: "%" } };

/** A field holds a figure only if that is in force on every chosen link, in both directions. */
function showFaults() {
  const pair = chosenPair();
  const isChosen = (link) => !pair || link.every((end) => pair.includes(end));
  const settings = latest.link_faults.filter((setting) => setting.links.some(isChosen));
  for (const [key, { scale, unit }] of Object.entries(FAULT_FIELDS)) {
    const values = [...new Set(settings.map((setting) => setting[key]))];
    const [only] = values;
    if (values.length === 1 && typeof only === "number") showInField(byId(key), `${Number((scale * only).toPrecision(6))}${unit}`, "");
    else if (values.filter((value) => value !== null).length > 1) showInField(byId(key), "", "varies");
    else showInField(byId(key), "", values.includes(null) || !values.length ? "unknown" : only);
  }
}

/** Only what was typed is sent, so that setting the delay leaves each link its own loss. */
function setFaults() {
  const inputs = Object.keys(FAULT_FIELDS).map(byId).filter(isEdited);
  const withUnit = ({ id, value }) => (/^\s*[\d.]+\s*$/.test(value) ? value.trim() + FAULT_FIELDS[id].unit : value);
  const changes = inputs.filter((input) => input.value.trim()).map((input) => [input.id, withUnit(input)]);
  if (changes.length) return postFields("api/links", { between: chosenPair(), ...Object.fromEntries(changes) }, inputs);
  dropEdits(inputs);
  showAnswer("Nothing was changed. Type a new delay or loss first.", false);
}

function showBounds() {
  const row = bounds.find((one) => one.node === byId("node").value);
  if (!row) return;
  showInField(byId("min"), String(row.min), "0");
  showInField(byId("max"), String(row.max ?? ""), "no limit");
}

function setBounds() {
  const [least, most] = [byId("min"), byId("max")];
  postFields("api/bounds", { node: byId("node").value, min: Number(least.value), max: most.value === "" ? null : Number(most.value) }, [least, most]);
}

/** An observer that does not hold the bounds says so. */
async function fetchBounds() {
  const rows = await (await fetch("api/bounds", { headers })).json();
  byId("bounds").hidden = Boolean(rows.error);
  byId("no-bounds").textContent = rows.error ?? "";
  bounds = rows.error ? [] : rows.slice(0, 5000);
  setOptions(byId("node"), namesAsOptions(bounds.map((row) => row.node)));
  showBounds();
}

/** They are made once, so that nothing typed or chosen is lost when the run changes. */
function makeControls(body) {
  const label = (text, control) => html("label", {}, text, control);
  const select = (id, onchange = null) => Object.assign(html("select", { id }), { onchange });
  const button = (text, onclick, kind = "") => Object.assign(html("button", { type: "button", class: kind }, text), { onclick });
  const form = (id, submit, ...children) => Object.assign(html("form", { id }, children), {
    onsubmit: (event) => { event.preventDefault(); submit(); },
  });
  const amount = (id) => field(id, { type: "number", min: 0, step: "any" });
  const setCut = (cut) => post("api/links", { between: chosenPair(), cut });
  body.append(
    form("link-faults", setFaults,
      label("link", select("link", showFaults)), label("delay", field("delay")), label("loss", field("loss")),
      html("button", {}, "Set"), button("Cut", () => setCut(true)), button("Heal", () => setCut(false)),
      button("Run again", () => post("api/again", {}), "main")),
    form("lie", () => post("api/lie", { node: byId("liar").value, how: byId("how").value }),
      label("liar", select("liar")), label("how", select("how")), html("button", {}, "Lie")),
    form("bounds", setBounds,
      label("node", select("node", () => dropEdits([byId("min"), byId("max")]))), label("min", amount("min")), label("max", amount("max")),
      html("button", {}, "Change bounds")),
    html("p", { id: "no-bounds", class: "note" }), html("p", { id: "faults", class: "note" }),
    html("p", { id: "answer", class: "note", role: "status" }), html("p", { id: "waiting", class: "waiting" }));
  setOptions(byId("how"), namesAsOptions(["noise", "stubborn", "inflate", "false-tally", "false-verdict"]));
}

function drawControls(view) {
  const body = card("controls", "", "wide");
  if (!body.hasChildNodes()) makeControls(body);
  // An update may bring other services and bounds.
  const problem = view.version === 1 ? "first" : `${view.run}/${view.version}`;
  if (problem !== controlsFor) {
    const pairs = view.links.rows.map((row) => [row.from, row.to]).filter(([one, other], index, all) => !all.slice(0, index).some(([a, b]) => a === other && b === one));
    setOptions(byId("link"), [["", "all links"], ...pairs.map((pair) => [JSON.stringify(pair), pair.join(" ↔ ")])]);
    setOptions(byId("liar"), namesAsOptions(view.services));
    fetchBounds();
  }
  controlsFor = problem;
  showFaults();
  byId("faults").textContent = view.faults;
  byId("waiting").textContent = view.waiting_for;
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
  drawHeader(latest);
  drawNetwork(latest, "wide");
  drawControls(latest);
  drawSummary(latest);
  drawDetails(latest, `plan.csv?token=${DATA.token}`, true);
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
