// Draw a page's plots. One over a period keeps that period in the address.
"use strict";
const PERIOD = ["last", "from", "to"];

function setInAddress(values, method = "pushState") {
  const url = new URL(location);
  for (const [name, value] of Object.entries(values)) value ? url.searchParams.set(name, value) : url.searchParams.delete(name);
  history[method](null, "", url);
}

// Shows what the element's `source` has for the period in the address, again whenever that changes.
function followPeriod(host, draw) {
  const chooser = byId("period");
  const [form, output] = [chooser.querySelector("form"), chooser.querySelector("output")];
  let drawn = null;

  async function show() {
    const asked = location.search;
    try {
      const text = await (await ask(host.dataset.source + asked)).text();
      if (asked !== location.search) return;
      output.textContent = "";
      if (asked + text === drawn) return;
      drawn = asked + text;
      const figure = JSON.parse(text);
      byId("no-rows").hidden = figure.rows > 0;
      host.hidden = !figure.rows;
      byId("marks").replaceChildren();
      await draw(figure, figure.rows ? clockOf(figure.timed, figure.zone) : null, zoomable);
    } catch (error) {
      if (error.cause !== 422) throw error;
      output.textContent = sentence(error.message);
    }
  }

  function showAddress() {
    const query = new URLSearchParams(location.search);
    for (const button of chooser.querySelectorAll("[aria-pressed]")) button.setAttribute("aria-pressed", button.value === query.get("last"));
    for (const name of ["from", "to"]) form.elements[name].value = query.get(name)?.replace("T", " ") ?? "";
    show().catch((error) => (byId("offline").hidden = error.cause === 401));
  }

  function choose(period, method) {
    setInAddress(Object.fromEntries(PERIOD.map((name) => [name, period[name]])), method);
    showAddress();
  }

  function zoomable(plotted) {
    plotted.removeAllListeners("plotly_relayout");
    plotted.on("plotly_relayout", (change) => {
      const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
      if (ends[0] === undefined || ends[1] === undefined) return;
      const [from, to] = ends.map((end) => (typeof end === "string" ? end.slice(0, 19).replace(" ", "T") : String(Math.max(Math.round(end), 0))));
      choose({ from, to });
    });
  }

  for (const button of chooser.querySelectorAll("[aria-pressed]")) button.onclick = () => choose({ last: button.value });
  form.onsubmit = (submit) => {
    submit.preventDefault();
    choose(Object.fromEntries(new FormData(form)));
  };
  addEventListener("popstate", showAddress);
  refreshers.push(show);
  const query = new URLSearchParams(location.search);
  if (PERIOD.some((name) => query.has(name))) showAddress();
  else choose({ last: chooser.dataset.opening }, "replaceState");
}

// Puts a link to each incident above its part of the plot, and returns their bands.
function markIncidents(figure, clock) {
  const position = (x) => (clock.timed ? Date.parse(`${clock.at(x)}Z`) : x);
  const [first, last] = [figure.x[0], figure.x.at(-1)].map(position);
  const share = (x) => 100 * Math.min(Math.max((position(x) - first) / (last - first || 1), 0), 1);
  const longestFirst = figure.incidents.toSorted((a, b) => b.span[1] - b.span[0] - (a.span[1] - a.span[0]));  // so that none is covered
  byId("marks").replaceChildren(...longestFirst.map(({ id, summary, span, needs_answer }) => element("a", {
    href: byId("marks").dataset.incidents + encodeURIComponent(id), title: summary, "aria-label": `Incident: ${summary}`, class: needs_answer ? "unanswered" : "",
    style: `left: ${(share(span[0]) + share(span[1])) / 2}%; width: ${share(span[1]) - share(span[0])}%`,
  })));
  return figure.incidents.map((incident) => band(incident.span, 0.07, clock));
}

async function drawScores(figure, clock, zoomable) {
  if (clock) zoomable(await drawTimeline(figure, clock, markIncidents(figure, clock)));
}

// The area between two lines, in a piece for each stretch in which both are known.
function area(name, x, low, high, fillcolor) {
  const outline = { x: [], y: [] };
  for (let first = 0, end = 0; first < x.length; first = ++end) {
    while (end < x.length && low[end] !== null) end++;
    const rows = Array.from({ length: end - first }, (_, index) => first + index);
    if (!rows.length) continue;
    outline.x.push(...rows.map((row) => x[row]), ...rows.toReversed().map((row) => x[row]), null);
    outline.y.push(...rows.map((row) => low[row]), ...rows.toReversed().map((row) => high[row]), null);
  }
  return { name, ...outline, mode: "lines", fill: "toself", fillcolor, line: { width: 0 }, hoverinfo: "skip" };
}

// Fits the readings and what was expected. The usual range may be far wider where the model is unsure.
function rangeOf(figure) {
  const lines = [...figure.observed, ...figure.expected].filter((value) => value !== null);
  const widths = figure.low.map((low, row) => low === null ? null : figure.high[row] - low).filter((width) => width !== null).sort((a, b) => a - b);
  const [least, most] = [Math.min(...lines), Math.max(...lines)];
  const margin = Math.max(0.6 * (widths[widths.length >> 1] ?? 0), 0.05 * (most - least));
  return lines.length && margin ? [least - margin, most + margin] : undefined;
}

async function drawSensor(figure, clock, zoomable) {
  byId("against-reference").hidden = !clock || !figure.trend || figure.role === "input";
  if (!clock) return;
  const x = clock.along(figure.x);
  const about = (span) => (span ? `Each point is the mean of ${clock.timed ? lengthOf(span / 1000) : `${span} rows`}.` : "");
  const xaxis = { ...clock.axis, range: [x[0], x.at(-1)] };
  const line = (name, color) => ({ name, x, y: figure[name], mode: x.length < 40 ? "lines+markers" : "lines", line: { color, width: 1.4, shape: figure.states ? "hv" : "linear" } });
  const states = figure.states && { tickvals: figure.states.map((_, place) => place), ticktext: figure.states.map((word) => inert(word.slice(0, 8))) };
  const usual = figure.low ? [area("usual range", x, figure.low, figure.high, "rgba(224, 138, 0, 0.16)")] : [];
  byId("course-points").textContent = about(figure.span);
  byId("judged").textContent = figure.judged;
  zoomable(await plot("course", [...usual, line("expected", AMBER), line("observed", BLUE)], {
    height: 340, hovermode: "x unified", shapes: markIncidents(figure, clock), xaxis,
    yaxis: { fixedrange: true, zeroline: false, range: figure.low && rangeOf(figure), ...states },
  }));
  if (byId("against-reference").hidden) return;
  const { drift, scatter, span } = figure.trend;
  const ends = [x[0], x.at(-1)];
  const noise = scatter ? [area("the scatter of one reading", ends, [-scatter, -scatter], [scatter, scatter], "rgba(123, 135, 148, 0.14)")] : [];
  byId("trend-points").textContent = about(span);
  zoomable(await plot("trend", [...noise, { name: "drift", x: clock.along(figure.trend.x), y: drift, mode: "lines+markers", marker: { size: 4 }, line: { color: BLUE, width: 1.4 } }], {
    height: 260, xaxis: { ...xaxis, range: [...ends] }, yaxis: { fixedrange: true, title: { text: inert(figure.unit ?? "") } },
  }));
}

let shownGraph = null;
function drawData() {
  const { incident, zone, graph, broken, chosen } = JSON.parse(byId("data").textContent);
  const host = byId("graph");
  if (byId("curves")) drawCurves("curves", incident, zone);
  if (!host || !graph || shownGraph === (shownGraph = JSON.stringify([graph, broken]))) return;
  const isInAddress = "inAddress" in host.dataset;
  drawGraph(host, graph, {
    broken, alone: "alone" in host.dataset, chosen: isInAddress ? new URLSearchParams(location.search).get("sensor") : chosen,
    link: (name) => `${host.dataset.sensors}?${new URLSearchParams({ name })}`,
    onChoose: (sensor) => isInAddress && setInAddress({ sensor }, "replaceState"),
  });
}

if (byId("timeline")) followPeriod(byId("timeline"), drawScores);
if (byId("course")) followPeriod(byId("course"), drawSensor);
if (byId("data")) {
  document.addEventListener("renewed", (renewal) => renewal.target.id === "data" && drawData());
  drawData();
}
