// The plots, for the report and the console.
"use strict";
const [BLUE, RED, AMBER, GREEN] = ["#2563a8", "#d62f2f", "#e08a00", "#2f9e6b"];
const MARGIN = { l: 64, r: 8, t: 28, b: 44 };
const DAY_MS = 86_400_000;
const IS_TOUCHED = matchMedia("(pointer: coarse)").matches;

// Plotly reads tags in its labels, and sensor names are users' text.
const inert = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

// Returns a function that gives how far a zone's clocks are ahead of UTC at a time. Both are in milliseconds.
function offsetsOf(zone) {
  const fixed = /^UTC(?:([-+])(\d\d):(\d\d))?$/.exec(zone ?? "UTC");
  if (fixed) return () => (fixed[1] ? Number(`${fixed[1]}1`) * (60 * fixed[2] + Number(fixed[3])) * 60_000 : 0);
  const format = new Intl.DateTimeFormat("sv", { timeZone: zone, dateStyle: "short", timeStyle: "medium" });
  const exactly = (time) => Date.parse(`${format.format(time).replace(" ", "T")}Z`) - Math.floor(time / 1000) * 1000;
  const days = new Map();  // asking is slow, and a zone keeps its offset on nearly every day
  const atStartOf = (day) => days.get(day) ?? days.set(day, exactly(day * DAY_MS)).get(day);
  return (time) => {
    const day = Math.floor(time / DAY_MS);
    return atStartOf(day) === atStartOf(day + 1) ? atStartOf(day) : exactly(time);
  };
}

// An axis of times in a zone, or of row numbers. Times go to Plotly as text, so the browser's own zone moves nothing.
function clockOf(timed, zone) {
  const offset = offsetsOf(zone);
  const at = (x) => (timed ? new Date(x + offset(x)).toISOString().slice(0, -1) : x);
  const title = timed ? zone && `Times are in ${zone}` : "Row";
  return { timed, at, along: (xs) => xs.map(at), axis: { type: timed ? "date" : "linear", title: { text: title ?? "", standoff: 6, font: { size: 11 } }, automargin: true } };
}

function plot(id, traces, layout) {
  const shared = { font: { family: "system-ui, sans-serif", size: 12 }, margin: MARGIN, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
  const whole = { ...shared, ...layout };
  if (IS_TOUCHED) {  // a swipe must scroll the page
    whole.dragmode = false;
    for (const name of Object.keys(whole).filter((name) => /^[xy]axis/.test(name))) whole[name] = { ...whole[name], fixedrange: true };
  }
  return Plotly.react(id, traces, whole, { responsive: true, displayModeBar: false, showTips: false });
}

function band(span, opacity, clock) {
  const [x0, x1] = clock.along(span);
  return { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: RED, opacity, line: { color: RED, width: 2 }, layer: "below" };
}

function drawTimeline(t, clock, shapes = []) {
  const x = clock.along(t.x);
  const strip = (name, spans, y, color) => ({
    name, yaxis: "y2", mode: "lines+markers", showlegend: false, hoverinfo: "x+name",
    x: spans.flatMap((span) => [...clock.along(span), null]), y: spans.flatMap(() => [y, y, null]),
    line: { color, width: 10 }, marker: { symbol: "line-ns", size: 7, line: { color, width: 2 } },
  });
  const strips = [["labelled", t.label, GREEN], ["shifted", t.shifted, AMBER], ["alarm", t.alarm, RED]].filter((s) => s[1]?.length);
  return plot("timeline", [
    { name: "score", x, y: t.score, mode: "lines", line: { color: BLUE, width: 1 } },
    { name: "threshold", x, y: t.threshold, mode: "lines", line: { color: RED, width: 1, dash: "dash" } },
    ...strips.map(([name, spans, color], y) => strip(name, spans, y, color)),
  ], {
    height: 320, shapes, xaxis: { ...clock.axis, anchor: strips.length ? "y2" : "y", range: [x[0], x.at(-1)] },
    yaxis: { domain: [strips.length ? 0.03 + 0.07 * strips.length : 0, 1], fixedrange: true },
    yaxis2: { domain: [0, 0.07 * Math.max(strips.length, 1)], fixedrange: true, zeroline: false, range: [-0.6, strips.length - 0.4],
      tickvals: strips.map((_, y) => y), ticktext: strips.map((s) => s[0]) },
  });
}

// Breaks a long name into lines that fit a width in pixels.
function wrapped(name, width) {
  const most = Math.max(Math.floor(width / 8), 12);
  const lines = name.match(new RegExp(`.{1,${most}}$|.{1,${most - 1}}[ ._/:-]|.{1,${most}}`, "gsu")) ?? [""];
  return { text: lines.map(inert).join("<br>"), height: 16 * lines.length + 12 };
}

function drawCurves(id, event, zone) {
  if (!event.curves.length) return Plotly.purge(id);
  const clock = clockOf(typeof event.start === "string", zone);
  const titles = event.curves.map((curve) => wrapped(curve.sensor, document.getElementById(id).clientWidth - MARGIN.l));
  const each = Math.max(96, 220 / titles.length);
  const whole = titles.reduce((sum, title) => sum + title.height + each, 0);
  const layout = { height: whole + MARGIN.t + MARGIN.b + 12, annotations: [], shapes: [band(event.span, 0.08, clock)],
    xaxis: { ...clock.axis, anchor: "free", position: 0 }, legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" } };
  let below = whole;
  const traces = event.curves.flatMap((curve, index) => {
    const suffix = index ? index + 1 : "";
    const top = (below - titles[index].height) / whole;
    below -= titles[index].height + each;
    layout[`yaxis${suffix}`] = { domain: [Math.max(below / whole, 0), top], zeroline: false, nticks: 4 };
    layout.annotations.push({ text: `<b>${titles[index].text}</b>`, align: "left", xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "bottom", showarrow: false });
    const trace = (name, line) => ({ name, legendgroup: name, showlegend: !index, x: clock.along(curve.x), y: curve[name], yaxis: `y${suffix}`, mode: event.trend?.length ? "lines+markers" : "lines", marker: { size: 4 }, line });
    return [trace("expected", { color: AMBER, width: 1.5 }), trace("observed", { color: BLUE, width: 1.5 })];
  });
  return plot(id, traces, layout);
}
