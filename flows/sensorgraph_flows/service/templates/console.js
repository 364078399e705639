// What every page does: send its forms, keep itself fresh, and ask for the token again when the session has ended.
"use strict";
const byId = (id) => document.getElementById(id);
const refreshers = [];  // what other scripts want done on each refresh
let interrupted = null;  // the form that met an ended session, with its button

class Refusal extends Error {}

async function ask(url, options) {
  const answer = await fetch(url, options);
  if (answer.ok) return answer;
  if (answer.status === 401 && byId("signed-out")?.open === false) byId("signed-out").showModal();
  const detail = answer.headers.get("Content-Type")?.includes("json") && (await answer.json()).detail;
  throw detail || answer.status === 401 ? new Refusal(detail, { cause: answer.status }) : new Error(answer.statusText);
}

const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function bodyOf(form, button) {
  const body = {};
  for (const [name, value] of new FormData(form, button)) {
    if (form.querySelector(`[name="${name}"][data-json]`)) (body[name] ??= []).push(JSON.parse(value));
    else body[name] = value;
  }
  return JSON.stringify(body);
}

// Every action is a form that posts JSON to the route that it names.
document.addEventListener("submit", async (submit) => {
  const form = submit.target;
  if (!form.dataset.post) return;
  submit.preventDefault();
  await post(form, bodyOf(form, submit.submitter));
});

async function post(form, body) {
  const say = (text) => form.querySelector("output")?.replaceChildren(sentence(text));
  if (form.inert) return;
  form.inert = true;
  say("");
  try {
    const answer = await ask(form.dataset.post, { method: "POST", headers: { "Content-Type": "application/json" }, body });
    if ("reload" in form.dataset) return location.reload();
    form.reset();
    for (const opened of [form.closest("details"), ...form.querySelectorAll("details")]) opened?.removeAttribute("open");
    if (answer.status === 202) say((await answer.json()).warning);
    if ("signIn" in form.dataset) await resume();
    await refresh();
  } catch (error) {
    if (error.cause === 401 && !form.dataset.post.endsWith("session")) interrupted = [form, body];
    else say(error instanceof Refusal ? error.message : "The console did not answer, so it may or may not have been done. Reload the page to see.");
    if (error.cause === 409) await refresh(form);
  } finally {
    form.inert = false;
  }
}

async function resume() {
  const waiting = interrupted;
  interrupted = null;
  byId("signed-out").close();
  if (waiting) await post(...waiting);
}

// A part is left alone while a person is at work in it, unless what they sent from it was out of date.
function isInUse(part, outdated) {
  if (outdated?.contains(part)) return false;
  const selection = getSelection();
  return part.querySelector("details[open], input:checked") || (!selection.isCollapsed && part.contains(selection.anchorNode));
}

const served = new WeakMap();  // each live part as the server last sent it, before scripts changed it
document.querySelectorAll("[data-live]").forEach((part) => served.set(part, part.innerHTML));
let refreshes = 0;

async function refreshText(outdated) {
  const own = ++refreshes;
  const fresh = new DOMParser().parseFromString(await (await ask(location.href)).text(), "text/html");
  if (own !== refreshes) return;  // a later one was asked for, perhaps after an action
  for (const part of document.querySelectorAll("[data-live]")) {
    const renewed = fresh.getElementById(part.id);
    if (!renewed || renewed.innerHTML === served.get(part) || isInUse(part, outdated)) continue;
    served.set(renewed, renewed.innerHTML);
    part.replaceWith(renewed);
    renewed.dispatchEvent(new Event("renewed", { bubbles: true }));
  }
}

async function refresh(outdated) {
  try {
    await Promise.all([refreshText(outdated), ...refreshers.map((refresher) => refresher())]);
    byId("offline").hidden = true;
  } catch (error) {
    byId("offline").hidden = error.cause === 401;
  }
}

async function keepFresh() {
  const start = performance.now();
  if (!document.hidden && !byId("signed-out").open) await refresh();
  setTimeout(keepFresh, Math.max(1000 * document.body.dataset.refresh, 10 * (performance.now() - start)));
}

if (document.querySelector("[data-live]")) setTimeout(keepFresh, 1000 * document.body.dataset.refresh);
