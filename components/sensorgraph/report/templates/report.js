"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

const when = (moment) => (typeof moment === "number" ? `row ${moment}` : moment.replace("T", " ").replace(/:00(Z?)$/, "$1"));
function amount(value, kind) {
  if (typeof value !== "number") return value ?? "";
  return String(kind === "offset" ? value : Number(value.toPrecision(4))) + (kind === "growth" ? " /day" : kind === "counter" ? (data.timeline.timed ? " /s" : " /row") : "");
}

function fillTable(id, heads, rows) {
  const table = document.getElementById(id);
  const line = (tag, cells) => {
    const row = document.createElement("tr");
    for (const text of cells) row.appendChild(document.createElement(tag)).textContent = text;
    return row;
  };
  const lines = rows.map((cells) => line("td", cells));
  table.replaceChildren(line("th", heads), ...lines);
  return lines;
}

const pairs = (relations) => relations.slice(0, 3).map((r) => `${r.source} → ${r.target}`).join(", ");

function story(event) {
  const parts = [`${when(event.start)} to ${when(event.end)}.`];
  if (event.first_sensor) parts.push(`${event.first_sensor} deviated first.`);
  if (event.relations.length) parts.push(`Broken: ${pairs(event.relations)}.`);
  if (event.shifted_rows) parts.push(`It lasted so long that the threshold followed it for ${event.shifted_rows} rows.`);
  return parts.join(" ");
}

function offer(lines, choose) {
  lines.forEach((line, index) => {
    line.tabIndex = 0;
    line.onkeydown = (press) => press.key === "Enter" && line.click();
    line.onclick = () => {
      lines.forEach((other) => other.classList.toggle("chosen", other === line));
      choose(index);
    };
  });
}

function chooseIncident(incident) {
  const until = incident.end == null ? `and still going on at ${when(incident.seen)}` : `to ${when(incident.end)}`;
  const parts = [`${incident.summary}.`, `From ${when(incident.start)} ${until}; raised at ${when(incident.raised)}.`];
  if (incident.relations.length) parts.push(`Broken: ${pairs(incident.relations)}.`);
  if (incident.trend.length) parts.push("Each point is a day's mean.");
  if (incident.note) parts.push(`Note: ${incident.note}`);
  document.getElementById("incident-story").textContent = parts.join(" ");
  drawCurves("incident-curves", incident);
}

function listIncidents() {
  const incidents = data.incidents;
  const lines = fillTable("incidents", ["id", "start", "kind", "sensors", "verdict"], incidents.map((i) => [
    i.id, when(i.start), (i.problem ?? i.kind) + (i.end == null ? ", open" : ""),
    i.sensors.filter((s, rank) => !rank || (rank < 2 && s.share >= 0.1)).map((s) => s.sensor).join(", "), i.verdict ?? (i.silenced_by ? "silenced" : ""),
  ]));
  offer(lines, (index) => chooseIncident(incidents[index]));
  lines[0].click();
}

function chooseEvent(event) {
  document.getElementById("story").textContent = story(event);
  fillTable("sensors", ["sensor", "share of the alarm", "expected", "observed", "deviating since"],
    event.sensors.slice(0, 5).map((s) => [s.sensor, `${Math.round(100 * s.share)}%`, amount(s.expected, s.kind), amount(s.observed, s.kind), s.since == null ? "" : when(s.since)]));
  drawCurves("curves", event);
  drawGraph(data.graph, event.relations);
  Plotly.relayout("timeline", { shapes: [band(event.span, 0.15, data.timeline.timed)] });
}

function listEvents() {
  const events = data.events;
  const lines = fillTable("events", ["start", "rows", "severity", "main sensors"], events.map((e) => [
    when(e.start), e.alarm_rows + e.shifted_rows, e.severity == null ? "" : `${e.severity.toFixed(1)}×`, e.sensors.slice(0, 2).map((s) => s.sensor).join(", "),
  ]));
  offer(lines, (index) => chooseEvent(events[index]));
  const worst = events.reduce((best, event, index) => (event.severity > events[best].severity ? index : best), 0);
  lines[worst].click();
  lines[worst].closest(".scroll").scrollTop = lines[worst].offsetTop - 120;
}

if (data.incidents?.length) listIncidents();
drawTimeline(data.timeline).then(() => (data.events.length ? listEvents() : drawGraph(data.graph, [])));
if (data.graph?.map) {
  const labels = data.graph.sensors.length <= 130 ? { mode: "markers+text", textposition: "top center" } : {};
  plot("map", byProcess(data.graph, (i) => data.graph.map[i], labels), { height: 480, margin: { l: 8, r: 8, t: 28, b: 8 }, xaxis: { visible: false }, yaxis: { visible: false } });
}
