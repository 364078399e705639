// The plots, for the report and the console.
"use strict";
const [BLUE, RED, AMBER, GREEN, GREY] = ["#2563a8", "#d62f2f", "#e08a00", "#2f9e6b", "#7b8794"];
const PALETTE = ["#2563a8", "#e08a00", "#2f9e6b", "#8856c9", "#17a2b8", "#8c564b", "#d66fb0", "#7b8794"];
const CONFIG = { responsive: true, displayModeBar: false };
const HIDDEN = { visible: false, fixedrange: true };

// Plotly reads tags in its labels, and sensor names are users' text.
const inert = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
// As text, so that the browser's time zone moves nothing.
const along = (xs, timed) => (timed ? xs.map((x) => new Date(x).toISOString().slice(0, -1)) : xs);

function plot(id, traces, layout) {
  const shared = { font: { family: "system-ui, sans-serif", size: 12 }, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
  return Plotly.react(id, traces, { ...shared, ...layout }, CONFIG);
}

function band(span, opacity, timed) {
  const [x0, x1] = along(span, timed);
  return { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: RED, opacity, line: { color: RED, width: 2 }, layer: "below" };
}

function drawTimeline(t, layout = {}) {
  const x = along(t.x, t.timed);
  const strip = (name, spans, y, color) => ({
    name, yaxis: "y2", mode: "lines+markers", showlegend: false, hoverinfo: "x+name",
    x: spans.flatMap((span) => [...along(span, t.timed), null]), y: spans.flatMap(() => [y, y, null]),
    line: { color, width: 10 }, marker: { symbol: "line-ns", size: 7, line: { color, width: 2 } },
  });
  const strips = [["labelled", t.label, GREEN], ["shifted", t.shifted, AMBER], ["alarm", t.alarm, RED]].filter((s) => s[1]?.length);
  return plot("timeline", [
    { name: "score", x, y: t.score, mode: "lines", line: { color: BLUE, width: 1 } },
    { name: "threshold", x, y: t.threshold, mode: "lines", line: { color: RED, width: 1, dash: "dash" } },
    ...strips.map(([name, spans, color], y) => strip(name, spans, y, color)),
  ], {
    height: 300, margin: { l: 64, r: 8, t: 24, b: 36 }, xaxis: { type: t.timed ? "date" : "linear", anchor: "y2", range: [x[0], x.at(-1)] },
    yaxis: { domain: [0.22, 1] },
    yaxis2: { domain: [0, 0.19], fixedrange: true, zeroline: false, range: [-0.6, strips.length - 0.4],
      tickvals: strips.map((_, y) => y), ticktext: strips.map((s) => s[0]) },
    ...layout,
  });
}

function drawCurves(id, event) {
  const count = event.curves.length;
  const timed = typeof event.start === "string";
  const layout = { height: Math.max(50 + 108 * count, 300), margin: { l: 56, r: 8, t: 28, b: 36 }, annotations: [], shapes: event.trend?.length ? [] : [band(event.span, 0.08, timed)],
    xaxis: { type: timed ? "date" : "linear", anchor: "free", position: 0 }, legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" } };
  const traces = event.curves.flatMap((curve, index) => {
    const suffix = index ? index + 1 : "";
    const top = 1 - (index + 0.2) / count;
    layout[`yaxis${suffix}`] = { domain: [1 - (index + 1) / count, top], zeroline: false, nticks: 4 };
    layout.annotations.push({ text: `<b>${inert(curve.sensor)}</b>`, xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "bottom", showarrow: false });
    const trace = (name, line) => ({ name, legendgroup: name, showlegend: !index, x: along(curve.x, timed), y: curve[name], yaxis: `y${suffix}`, mode: "lines", line });
    return [trace("expected", { color: AMBER, width: 1.5 }), trace("observed", { color: BLUE, width: 1.5 })];
  });
  if (count) plot(id, traces, layout);
  else Plotly.purge(id);
}

function byProcess(graph, position, extra) {
  return [...new Set(graph.processes)].sort().map((process, index) => {
    const members = graph.sensors.map((_, i) => i).filter((i) => graph.processes[i] === process);
    return { name: `process ${inert(process)}`, mode: "markers", hoverinfo: "text", text: members.map((i) => inert(graph.sensors[i])),
      x: members.map((i) => position(i)[0]), y: members.map((i) => position(i)[1]),
      marker: { size: 11, color: PALETTE[index % PALETTE.length] }, ...extra };
  });
}

function drawGraph(graph, broken) {
  if (!graph) return;
  const at = (i, radius = 1) => [Math.sin, Math.cos].map((f) => radius * f((graph.angles[i] * Math.PI) / 180));
  const chord = (source, target, line) => {
    const [a, b] = [source, target].map((name) => at(graph.sensors.indexOf(name)));
    return { type: "path", path: `M ${a} Q ${(a[0] + b[0]) / 3.2},${(a[1] + b[1]) / 3.2} ${b}`, line, layer: "below" };
  };
  const strongest = Math.max(...graph.edges.map((edge) => edge[2]));
  const shapes = graph.edges.map(([source, target, weight]) => ({ ...chord(source, target, { color: GREY, width: 0.5 + (2 * weight) / strongest }), opacity: 0.45 }));
  const known = (relation) => graph.sensors.includes(relation.source) && graph.sensors.includes(relation.target);
  shapes.push(...broken.filter(known).map((relation) => chord(relation.source, relation.target, { color: RED, width: 4 })));
  const height = Math.min(660, document.getElementById("graph").clientWidth);
  const room = (660 / height) ** 1.2;  // for the labels, which keep their size in a smaller plot
  const ends = new Set(broken.flatMap((relation) => [relation.source, relation.target]));
  const annotations = graph.sensors.flatMap((name, i) => {
    if (graph.sensors.length > 130 && !ends.has(name)) return [];
    const short = name.length > 22 ? `${name.slice(0, 21)}…` : name;
    const [x, y] = at(i, 1 + room * (0.07 + 0.013 * short.length));
    return { x, y, text: inert(short), showarrow: false, textangle: (graph.angles[i] % 180) - 90, font: { color: ends.has(name) ? RED : "#1f2933" } };
  });
  const reach = 1 + room * (0.12 + 0.028 * Math.min(22, Math.max(...graph.sensors.map((name) => name.length))));
  plot("graph", byProcess(graph, at), { height, margin: { l: 0, r: 0, t: 0, b: 0 }, shapes, annotations, legend: { x: 0, y: 0.95 }, showlegend: height === 660,
    xaxis: { ...HIDDEN, range: [-reach, reach] }, yaxis: { ...HIDDEN, range: [-reach, reach], scaleanchor: "x" } });
}
