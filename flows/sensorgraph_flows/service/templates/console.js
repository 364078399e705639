"use strict";
const REFRESH_MS = 3000;
const byId = (id) => document.getElementById(id);

async function get(url) {
  const answer = await fetch(url);
  if (!answer.ok) throw new Error(answer.statusText);
  return answer;
}

// Every action is a form that posts JSON to the route that it names.
document.addEventListener("submit", async (submit) => {
  submit.preventDefault();
  const form = submit.target;
  const body = JSON.stringify(Object.fromEntries(new FormData(form, submit.submitter)));
  const buttons = form.querySelectorAll("button");
  buttons.forEach((button) => (button.disabled = true));
  try {
    const answer = await fetch(form.dataset.post, { method: "POST", headers: { "Content-Type": "application/json" }, body });
    if (answer.ok) return location.reload();
    form.querySelector("output").textContent = `Nothing was changed: ${(await answer.json()).detail}`;
  } catch {
    form.querySelector("output").textContent = "The console did not answer. Reload the page to see whether it was done.";
  }
  buttons.forEach((button) => (button.disabled = false));
});

async function refreshText() {
  const fresh = new DOMParser().parseFromString(await (await get(location.href)).text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const renewed = fresh.getElementById(part.id);
    if (renewed.innerHTML !== part.innerHTML && !part.querySelector("details[open]")) part.replaceWith(renewed);
  }
}

let span = "1d";
async function refreshScores() {
  const asked = span;
  const scores = await (await get(`${byId("timeline").dataset.scores}?last=${asked}`)).json();
  if (asked !== span) return;
  byId("no-scores").hidden = scores.rows > 0;
  if (scores.rows) await drawTimeline(scores, { uirevision: span });  // a zoom outlasts the refresh
}

async function keepFresh() {
  const start = performance.now();
  try {
    if (!document.hidden) await Promise.all([refreshText(), byId("timeline") && refreshScores()]);
    byId("offline").hidden = true;
  } catch {
    byId("offline").hidden = false;
  }
  setTimeout(keepFresh, Math.max(REFRESH_MS, 10 * (performance.now() - start)));
}

if (byId("timeline")) {
  const buttons = byId("spans").querySelectorAll("button");
  for (const button of buttons) {
    button.onclick = () => {
      span = button.value;
      buttons.forEach((other) => other.setAttribute("aria-pressed", other === button));
      refreshScores();
    };
  }
  refreshScores();
}
if (document.querySelector("[data-live]")) setTimeout(keepFresh, REFRESH_MS);
if (byId("data")) {
  const { incident, graph } = JSON.parse(byId("data").textContent);
  if (byId("curves")) drawCurves("curves", incident);
  drawGraph(graph, incident.relations);
}
