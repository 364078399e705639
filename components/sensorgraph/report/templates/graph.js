// The learned graph, for the report and the console: an overview of all sensors, and the chosen one's neighbours by name.
"use strict";
const PALETTE = ["#2563a8", "#e08a00", "#2f9e6b", "#8856c9", "#17a2b8", "#8c564b", "#d66fb0", "#7b8794"];
const RING = { size: 760, sources: 3, most: 60, mostOnPhone: 12, mostUpright: 10, longestLabel: 26 };  // pixels; edges for each sensor; sensors; characters

function element(tag, attributes = {}, ...children) {
  const isSvg = ["svg", "g", "path", "circle", "text", "title"].includes(tag);
  const made = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) made[name] = value;
    else made.setAttribute(name, value);
  }
  made.append(...children.filter((child) => child));
  return made;
}

// A long name may break after a dot or the like, rather than within a word.
const breakable = (name) => name.split(/(?<=[._/:-])(?=\p{L})/u).flatMap((part) => [part, element("wbr")]);
const joins = (edge, a, b) => (edge.source === a && edge.target === b) || (edge.source === b && edge.target === a);

// `link` gives the address of a sensor's own page, and `onChoose` hears of each choice. With `alone`, there is no overview.
function drawGraph(host, graph, { broken = [], chosen, link, onChoose, alone } = {}) {
  const known = new Set(graph.sensors);
  broken = broken.filter((relation) => known.has(relation.source) && known.has(relation.target));
  if (!known.has(chosen)) chosen = broken[0]?.target ?? graph.edges[0]?.target ?? graph.sensors[0];
  const choose = (name) => {
    if (alone) return location.assign(link(name));
    drawGraph(host, graph, { broken, chosen: name, link, onChoose });
    onChoose?.(name);
  };
  const panel = element("div", { class: "neighbours" },
    !alone && sensorFinder(graph, choose),
    !alone && element("h3", {}, link ? element("a", { href: link(chosen) }, ...breakable(chosen)) : element("span", {}, ...breakable(chosen))),
    !alone && element("h4", {}, "Its neighbours"),
    neighbourList(graph, broken, chosen, choose),
    !alone && brokenList(broken, choose));
  host.classList.add(alone ? "graph-alone" : "graph");
  const fits = graph.sensors.length <= (innerWidth > 900 ? RING.most : RING.mostOnPhone) && graph.labels.every((label) => label.length <= RING.longestLabel);
  const scrolled = host.querySelector(".groups")?.scrollTop;
  host.replaceChildren(...(alone ? [] : [(fits ? ring : groups)(graph, broken, chosen, choose)]), panel);
  const [list, own] = [host.querySelector(".groups"), host.querySelector(".groups .chosen")];
  if (!list) return;
  list.scrollTop = scrolled ?? 0;
  if (own.offsetTop < list.scrollTop || own.offsetTop > list.scrollTop + list.clientHeight - 20) list.scrollTop = own.offsetTop - list.clientHeight / 3;
}

function sensorFinder(graph, choose) {
  const matches = element("ul", { class: "matches" });
  const find = (words) => graph.sensors.filter((name) => words.every((word) => name.toLowerCase().includes(word)));
  const field = element("input", { type: "search", placeholder: `Find one of ${graph.sensors.length} sensors`, "aria-label": "Find a sensor in the graph" });
  field.oninput = field.onfocus = () => {
    const found = find(field.value.toLowerCase().split(/\s+/));
    matches.replaceChildren(...found.map((name) => element("li", {}, sensorButton(name, choose))));
    if (!found.length) matches.append(element("li", { class: "hint" }, "No sensor has that in its name."));
  };
  field.onkeydown = (press) => press.key === "Enter" && matches.querySelector("button")?.click();
  return element("div", {}, field, matches);
}

const sensorButton = (name, choose, label = name) => element("button", { type: "button", class: "sensor", title: name, onclick: () => choose(name) }, ...breakable(label));

function neighbourList(graph, broken, chosen, choose) {
  const strongest = graph.edges.reduce((most, edge) => Math.max(most, edge.weight), 0);
  const lines = [...neighboursOf(chosen, [...graph.edges, ...broken])].map((name) => {
    const edges = graph.edges.filter((edge) => joins(edge, chosen, name));
    const isBroken = broken.some((relation) => joins(relation, chosen, name));
    const way = edges.find((edge) => edge.delay) ?? (edges.length === 1 && edges[0]);
    const delay = way.delay && lengthOf(1000 * way.delay);
    const said = way && (way.source === name ? (delay ? `leads it by ${delay}` : "explains it") : delay ? `follows it by ${delay}` : "is explained by it");
    return element("li", { class: isBroken ? "broken" : "" },
      element("span", { class: "strength", title: "How strong the relation is" }, element("span", { style: `width: ${(100 * (edges[0]?.weight ?? 0)) / (strongest || 1)}%` })),
      element("span", {}, sensorButton(name, choose), isBroken && element("b", {}, " broken"), said && element("span", { class: "hint" }, ` ${said}`)));
  });
  return lines.length ? element("ul", {}, ...lines) : element("p", { class: "hint" }, "It is related to no other sensor.");
}

function neighboursOf(name, edges) {
  return new Set(edges.flatMap(({ source, target }) => (source === name ? [target] : target === name ? [source] : [])));
}

function lengthOf(milliseconds) {
  const [unit, size] = [["day", 86_400_000], ["hour", 3_600_000], ["minute", 60_000]].find(([, size]) => milliseconds >= 2 * size || milliseconds === size) ?? ["second", 1000];
  const count = Number((milliseconds / size).toPrecision(2));
  return `${count} ${unit}${count === 1 ? "" : "s"}`;
}

function brokenList(broken, choose) {
  const lines = [...new Set(broken.map((relation) => relation.target))].map((name) => {
    const count = neighboursOf(name, broken).size;
    return element("li", {}, element("span", {}, sensorButton(name, choose), element("span", { class: "hint" }, ` with ${count} other${count === 1 ? "" : "s"}`)));
  });
  return lines.length > 0 && element("section", { class: "broken-relations" }, element("h4", {}, "Sensors with broken relations"), element("ul", {}, ...lines));
}

// Returns a function that gives a sensor's classes in an overview.
function classesFor(graph, broken, chosen) {
  const near = neighboursOf(chosen, graph.edges);
  const ends = new Set(broken.flatMap((relation) => [relation.source, relation.target]));
  return (name) => [name === chosen && "chosen", near.has(name) && "near", ends.has(name) && "broken"].filter((word) => word).join(" ");
}

// The sensors by process, for a graph whose names no ring could hold.
function groups(graph, broken, chosen, choose) {
  const classesOf = classesFor(graph, broken, chosen);
  return element("div", { class: "groups" }, element("div", {}, ...[...new Set(graph.processes)].sort().map((process, index) => {
    const members = graph.sensors.flatMap((name, i) => (graph.processes[i] === process ? [element("li", { class: classesOf(name) }, sensorButton(name, choose, graph.labels[i]))] : []));
    return element("ul", { title: `Process ${process}`, style: `border-color: ${PALETTE[index % PALETTE.length]}` }, ...members);
  })));
}

function ring(graph, broken, chosen, choose) {
  const font = innerWidth > 900 ? 15 : 24;
  const isUpright = graph.sensors.length <= RING.mostUpright;
  const longest = Math.max(...graph.labels.map((label) => label.length));
  const radius = Math.max(RING.size / 2 - 16 - 0.6 * font * longest, RING.size / 8);
  const place = new Map(graph.sensors.map((name, i) => [name, (graph.angles[i] * Math.PI) / 180]));
  const at = (name) => [radius * Math.sin(place.get(name)), -radius * Math.cos(place.get(name))];
  const chord = ({ source, target, weight }, kind) => {
    const [a, b] = [at(source), at(target)];
    return element("path", { class: kind, style: weight ? `stroke-width: ${1 + (4 * weight) / graph.edges[0].weight}` : "", d: `M ${a} Q ${(a[0] + b[0]) / 3.2},${(a[1] + b[1]) / 3.2} ${b}` });
  };
  const drawn = new Map();
  const faint = graph.edges.filter((edge) => drawn.set(edge.target, (drawn.get(edge.target) ?? 0) + 1).get(edge.target) <= RING.sources);
  const own = graph.edges.filter((edge) => edge.source === chosen || edge.target === chosen);
  const classesOf = classesFor(graph, broken, chosen);
  const processes = [...new Set(graph.processes)].sort();
  const nodes = graph.sensors.map((name, i) => {
    const isLeft = graph.angles[i] > 180;
    const label = element("text", { x: isLeft ? -13 : 13, dy: "0.35em", "text-anchor": isLeft ? "end" : "start" }, graph.labels[i]);
    return element("g", { class: classesOf(name), transform: `translate(${at(name)}) rotate(${isUpright ? 0 : graph.angles[i] + (isLeft ? 90 : -90)})`, onclick: () => choose(name) },
      element("title", {}, name),
      element("circle", { r: name === chosen ? 9 : 6, fill: PALETTE[processes.indexOf(graph.processes[i]) % PALETTE.length] }),
      label);
  });
  const height = isUpright ? 2 * (radius + font) : RING.size;
  const viewBox = `${-RING.size / 2} ${-height / 2} ${RING.size} ${height}`;
  return element("svg", { viewBox, "font-size": font, role: "img", "aria-label": "The learned graph" },
    ...faint.map((edge) => chord(edge, "")), ...own.map((edge) => chord(edge, "near")), ...broken.map((edge) => chord(edge, "broken")), ...nodes);
}
