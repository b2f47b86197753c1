// A dial for each foot, whose hand goes round once a stride, and its last strike forecast in words.

import { SIDES } from "./charts.js";

const rows = SIDES.map((side) => {
  const row = document.getElementById("dial").content.firstElementChild.cloneNode(true);
  row.classList.add(side ?? "foot");
  row.querySelector("b").textContent = side ?? "foot";
  document.getElementById("dials").append(row);
  return row;
});

export function showAhead(feet) {
  document.getElementById("ahead-card").hidden = !feet.length;
  SIDES.forEach((side, at) => {
    const foot = feet.find((each) => each.side === side);
    const row = rows[at];
    row.hidden = !foot;
    if (!foot) return;
    const walks = foot.percent !== null;
    row.querySelector("line").style.visibility = walks ? "visible" : "hidden";
    row.querySelector("line").setAttribute("transform", `rotate(${3.6 * foot.percent})`);
    row.querySelector("output").textContent = walks ? `${Math.floor(foot.percent)}%` : "not walking";
    row.querySelector("small").textContent = foot.forecast;
  });
}
