"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

const clock = clockOf(data.timeline.timed, data.zone);
const inZone = clockOf(true, data.zone).at;
function when(moment) {
  if (typeof moment === "number") return `row ${moment}`;
  return (moment.endsWith("Z") ? inZone(Date.parse(moment)) : moment).replace("T", " ").replace(/(:\d\d):00(\.0+)?$|\.0+$/, "$1");
}
const showBroken = (relations, chosen) => data.graph?.edges.length && drawGraph(document.getElementById("graph"), data.graph, { broken: relations, chosen });
function amount(value, kind) {
  if (typeof value !== "number") return value ?? "";
  return String(kind === "offset" ? value : Number(value.toPrecision(4))) + (kind === "growth" ? " /day" : kind === "counter" ? (data.timeline.timed ? " /s" : " /row") : "");
}

function fillTable(id, heads, rows) {
  const table = document.getElementById(id);
  const line = (tag, cells) => {
    const row = document.createElement("tr");
    cells.forEach((text, column) => row.append(element(tag, { "data-label": heads[column] }, ...(text === "" ? [] : breakable(String(text))))));
    return row;
  };
  const lines = rows.map((cells) => line("td", cells));
  table.replaceChildren(line("th", heads), ...lines);
  return lines;
}

const labelOf = (name) => data.graph?.labels[data.graph.sensors.indexOf(name)] ?? name;

function brokenIn(relations) {
  const others = [...neighboursOf(relations[0].target, relations)].slice(0, 3);
  return `${labelOf(relations[0].target)} no longer moved with ${others.map(labelOf).join(", ")}.`;
}

const tell = (id, sentences) => document.getElementById(id).replaceChildren(...breakable(sentences.join(" ")));

function story(event) {
  const parts = [`${when(event.start)} to ${when(event.end)}.`];
  if (event.first_sensor) parts.push(`${event.first_sensor} deviated first.`);
  if (event.relations.length) parts.push(brokenIn(event.relations));
  if (event.shifted_rows) parts.push(`It lasted so long that the threshold followed it for ${event.shifted_rows} row${event.shifted_rows === 1 ? "" : "s"}.`);
  return parts;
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
  if (incident.relations.length) parts.push(brokenIn(incident.relations));
  if (incident.trend.length) parts.push("Each point is a day's mean.");
  if (incident.note) parts.push(`Note: ${incident.note}`);
  tell("incident-story", parts);
  drawCurves("incident-curves", incident, incident.start.endsWith?.("Z") ? data.zone : null);
  document.getElementById("incident-judged").textContent = incident.curves.length ? incident.judged : "";
  showBroken(incident.relations, incident.sensors[0]?.sensor);
}

function listIncidents() {
  const incidents = data.incidents;
  const lines = fillTable("incidents", ["id", "start", "priority", "kind", "sensors", "verdict"], incidents.map((i) => [
    i.id, when(i.start), i.priority, (i.problem ?? i.kind) + (i.end == null ? ", open" : ""),
    i.sensors.filter((s, rank) => !rank || (rank < 2 && s.share >= 0.1)).map((s) => labelOf(s.sensor)).join(", "), i.verdict ?? (i.silenced_by ? "silenced" : ""),
  ]));
  offer(lines, (index) => chooseIncident(incidents[index]));
  lines[0].click();
}

function chooseEvent(event) {
  tell("story", story(event));
  fillTable("sensors", ["sensor", "share", "expected", "observed", "deviating since"],
    event.sensors.slice(0, 5).map((s) => [s.sensor, `${Math.round(100 * s.share)}%`, amount(s.expected, s.kind), amount(s.observed, s.kind), s.since == null ? "" : when(s.since)]));
  drawCurves("curves", event, data.zone);
  document.getElementById("judged")?.replaceChildren(event.judged);
  showBroken(event.relations, event.sensors[0]?.sensor);
  const own = event.view && { "The graph in the history": data.paper.views[event.view.name], "During this event": event.view.cells };
  drawMatrices("event-views", own ?? {}, 1);
  Plotly.relayout("timeline", { shapes: [band(event.span, 0.15, clock)] });
}

function listEvents() {
  const events = data.events;
  const lines = fillTable("events", ["start", "rows", "severity", "main sensors"], events.map((e) => [
    when(e.start), e.alarm_rows + e.shifted_rows, e.severity == null ? "" : `${e.severity.toFixed(1)}×`, e.sensors.slice(0, 2).map((s) => labelOf(s.sensor)).join(", "),
  ]));
  offer(lines, (index) => chooseEvent(events[index]));
  const worst = events.reduce((best, event, index) => (event.severity > events[best].severity ? index : best), 0);
  lines[worst].click();
  lines[worst].closest(".scroll").scrollTop = lines[worst].offsetTop - 120;
}

function drawEmbeddings(graph) {
  const traces = [...new Set(graph.processes)].sort().map((process, index) => {
    const members = graph.sensors.map((_, i) => i).filter((i) => graph.processes[i] === process);
    return { name: `process ${inert(process)}`, mode: graph.sensors.length <= 60 ? "markers+text" : "markers", textposition: "top center", hoverinfo: "text",
      text: members.map((i) => inert(graph.labels[i])), hovertext: members.map((i) => inert(graph.sensors[i])),
      x: members.map((i) => graph.map[i][0]), y: members.map((i) => graph.map[i][1]), marker: { size: 11, color: PALETTE[index % PALETTE.length] } };
  });
  plot("map", traces, { height: 480, margin: { l: 8, r: 8, t: 28, b: 8 }, xaxis: { visible: false }, yaxis: { visible: false } });
}

// Axes count the sensors, and take their names as labels, since Plotly would merge or reorder names that look alike.
function sensorAxis(labelled) {
  const labels = data.graph.labels;
  return { showticklabels: labelled && labels.length <= 40, tickvals: labels.map((_, i) => i), ticktext: labels.map(inert), tickfont: { size: 10 }, ticks: "", automargin: true, showgrid: false, zeroline: false };
}

function drawHeatmap(id, trace, layout) {
  const look = { type: "heatmap", zmin: 0, colorscale: [[0, "#f4f6f8"], [1, "#14365e"]], colorbar: { thickness: 8, outlinewidth: 0 } };
  plot(id, [{ ...look, ...trace }], { height: 460, margin: { l: 8, r: 8, t: 32, b: 8 }, yaxis: { ...sensorAxis(true), autorange: "reversed" }, ...layout });
}

function drawMatrices(id, matrices, zmax) {
  const names = data.graph?.sensors.map(inert);
  const host = document.getElementById(id);
  [...host.children].forEach((drawn) => Plotly.purge(drawn));
  host.replaceChildren(...Object.keys(matrices).map(() => element("div")));
  Object.entries(matrices).forEach(([title, cells], place) => {
    const z = names.map(() => names.map(() => 0));
    for (const [source, target, weight] of cells) z[target][source] = weight;
    const text = names.map((target) => names.map((source) => `${source} → ${target}`));
    drawHeatmap(host.children[place], { z, text, zmax, hovertemplate: "%{text}: %{z}<extra></extra>" }, { title: { text: title, font: { size: 14 } }, xaxis: sensorAxis(true) });
  });
}

showBroken([]);
drawTimeline(data.timeline, clock).then(() => {
  if (data.events.length) listEvents();
  if (data.incidents?.length) listIncidents();
});
if (data.own_graph) drawGraph(document.getElementById("own-graph"), data.own_graph, { broken: [] });
if (data.own_graph?.map) drawEmbeddings(data.own_graph);
if (data.paper) drawMatrices("views", data.paper.views);
if (data.paper?.codes) drawHeatmap("codes", { z: data.paper.codes, zmax: 1, hoverinfo: "z" }, { xaxis: sensorAxis(false) });
