// Find a sensor in its list, and choose several incidents for one answer.
"use strict";

function filterSensors() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const lines = [...document.querySelectorAll("[data-name]")];
  for (const line of lines) line.hidden = !words.every((word) => line.dataset.name.toLowerCase().includes(word));
  byId("no-match").hidden = lines.some((line) => !line.hidden);
}

function countChosen() {
  const count = document.querySelectorAll("[data-alike]:checked").length;
  byId("chosen").hidden = !count;
  byId("chosen-count").textContent = `${count} chosen`;
}

document.addEventListener("click", (click) => {
  const alike = click.target.dataset.choose;
  if (alike === undefined) return;
  for (const box of document.querySelectorAll("[data-alike]")) box.checked = !alike || box.dataset.alike === alike;
  click.target.dispatchEvent(new Event("change", { bubbles: true }));
});

if (byId("filter")) {
  for (const kind of ["input", "renewed"]) document.addEventListener(kind, filterSensors);
  filterSensors();
}
if (byId("chosen")) {
  for (const kind of ["change", "renewed", "reset"]) document.addEventListener(kind, () => setTimeout(countChosen));
  byId("many").onkeydown = (press) => press.key !== "Enter" || press.target.tagName !== "INPUT";  // or Enter would answer "fault"
  byId("search").onchange = (change) => change.target.tagName === "SELECT" && byId("search").submit();
  countChosen();
}
