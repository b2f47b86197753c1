// A small plot for each column of a device that has given no step yet.

const POINTS = 600;
const MOST_COLUMNS = 16;
const SVG = "http://www.w3.org/2000/svg";
const body = document.getElementById("raw");
const columns = new Map();

export function clearRaw() {
  columns.clear();
  body.replaceChildren();
}

export function extendRaw([name, fresh]) {
  if (!columns.has(name) && columns.size < MOST_COLUMNS) columns.set(name, addRow(name));
  const column = columns.get(name);
  if (!column) return;
  column.values = [...column.values, ...fresh].slice(-POINTS);
  const known = column.values.filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const steps = column.values.map((value, at, all) => {
    if (value === null) return "";
    const height = high > low ? (high - value) / (high - low) : 0.5;
    return `${at && all[at - 1] !== null ? "L" : "M"}${at} ${height.toFixed(3)}`;
  });
  column.path.setAttribute("d", steps.join(""));
  column.latest.textContent = known.length ? Number(known.at(-1).toPrecision(7)) : "missing";
}

function addRow(name) {
  const row = body.insertRow();
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `0 -0.1 ${POINTS} 1.2`);
  svg.setAttribute("preserveAspectRatio", "none");
  row.insertCell().textContent = name;
  row.insertCell().append(svg);
  return { values: [], path: svg.appendChild(document.createElementNS(SVG, "path")), latest: row.insertCell() };
}
