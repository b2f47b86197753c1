// Asks the server for one update at a time, and shows it. Names are inserted only as text.

import { SIDES, drawClearance, drawSignal, drawStrides } from "./charts.js";
import { showAhead } from "./phase.js";
import { clearRaw, extendRaw } from "./raw.js";

const signalSeconds = () => (innerWidth < 600 ? 3 : 6);
const HOLE_S = 0.15;
const RETRY_MS = 1000;
const byId = (id) => document.getElementById(id);

let wanted = "";
let shown = null;
let traces = SIDES.map(() => []);
let contacts = [];
let heardUntil = Infinity;
let audio = null;
const buttons = new Map();

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function items(texts, className) {
  return texts.map((text) => element("li", className, text));
}

function connect() {
  const scheme = location.protocol === "https:" ? "wss" : "ws";
  const socket = new WebSocket(`${scheme}://${location.host}/feed${location.search}`);
  socket.onopen = () => {
    shown = null;
    setStatus("live", "");
    socket.send(wanted);
  };
  socket.onmessage = (message) => {
    show(JSON.parse(message.data));
    socket.send(wanted);
  };
  socket.onclose = () => {
    setStatus("connection lost, trying again", "down");
    setTimeout(connect, RETRY_MS);
  };
}

function setStatus(text, className) {
  Object.assign(byId("status"), { textContent: text, className });
}

function show(update) {
  if (update.device !== shown) {
    [shown, traces, contacts, heardUntil] = [update.device, SIDES.map(() => []), [], Infinity];
    byId("name").textContent = shown;
    clearRaw();
  }
  byId("empty").hidden = Boolean(shown);
  document.querySelector("main").hidden = !shown;
  if (update.devices) listDevices(update.devices);
  if (update.puzzles) byId("link-warnings").replaceChildren(...items(update.puzzles, "problem"));
  update.raw?.forEach(extendRaw);
  byId("raw-card").hidden = !(update.raw && byId("raw").rows.length);
  if (update.walk) showWalk(update.walk);
  showAhead(update.ahead ?? []);
  update.signals?.forEach(extendTrace);
  drawSignal(traces, contacts);
}

// Buttons are updated in place: replacing one between press and release would lose the click.
function listDevices(devices) {
  const names = new Set(devices.map(([name]) => name));
  for (const [name, button] of buttons) {
    if (!names.has(name)) {
      button.parentNode.remove();
      buttons.delete(name);
    }
  }
  for (const [name, rate, gaps, latency, sending, behind] of devices) {
    if (!buttons.has(name)) {
      const button = element("button", "", element("b", "", name), element("small", ""));
      button.onclick = () => { wanted = name; };
      buttons.set(name, button);
      byId("devices").append(element("li", "", button));
    }
    const health = `${rate} Hz · ${gaps} ${gaps === 1 ? "gap" : "gaps"} · ${latency} ms latency`
      + (behind ? ` · ${behind} s behind` : "");
    buttons.get(name).lastChild.textContent = sending ? health : "not sending";
    buttons.get(name).setAttribute("aria-pressed", name === shown);
  }
}

function extendTrace({ side, title, times, values }) {
  const at = SIDES.indexOf(side);
  const trace = times[0] < traces[at].at(-1)?.[0] ? [] : traces[at];
  times.forEach((time, index) => {
    if (time - trace.at(-1)?.[0] > HOLE_S) trace.push([time - 0.0005, null]);
    trace.push([time, values[index]]);
  });
  traces[at] = trace;
  traces = traces.map((rows) => rows.filter(([time]) => time > times.at(-1) - signalSeconds()));
  byId("signal-title").textContent = title;
}

function showWalk(walk) {
  contacts = walk.contacts;
  drawStrides(walk.strides);
  const latest = walk.strides.at(-1)?.[2];
  byId("stride-now").textContent = latest ? `${latest.toFixed(2)} s, ${Math.round(120 / latest)} steps a minute` : "";
  byId("travel").textContent = walk.travel;
  byId("clearance-note").textContent = walk.clearance_note;
  byId("clearance-card").hidden = !walk.clearances.length;
  drawClearance(walk.clearances, walk.forecasts);
  const indices = Object.entries(walk.symmetry);
  byId("symmetry-card").hidden = !indices.length;
  byId("symmetry").replaceChildren(...indices.map(symmetryRow));
  const notices = walk.notices.length ? walk.notices.reverse() : ["No gaps or faults."];
  const sentence = (note) => `${note[0].toUpperCase()}${note.slice(1)}.`;
  byId("notices").replaceChildren(...items(walk.problems.map(sentence), "problem"),
    ...items([...notices, ...walk.notes.map(sentence)], ""));
  sound(walk);
}

function symmetryRow([name, index]) {
  const side = index >= 0 ? "left" : "right";
  const width = Math.min(Math.abs(index) * 2.5, 50);
  const bar = element("div", side);
  Object.assign(bar.style, { width: `${width}%`, marginLeft: `${index >= 0 ? 50 - width : 50}%` });
  return element("tr", "", element("td", "", name), element("td", "scale", bar),
    element("td", "", `${side} ${Math.abs(index).toFixed(1)}%`));
}

function sound(walk) {
  const strike = walk.contacts.findLast(([type]) => type === "heel_strike");
  const fresh = strike && strike[2] > heardUntil;
  heardUntil = strike ? strike[2] : 0;
  if (!fresh) return;
  const next = walk.forecasts.find(({ side, k }) => side === strike[1] && k === 1);
  if (byId("sound").value === "strike") beep(strike[1] === "right" ? 880 : 660, 0.05);
  if (byId("sound").value === "low" && next?.mtc_mm < byId("low").valueAsNumber) beep(300, 0.25);
}

function beep(pitch, seconds) {
  audio ??= new AudioContext();
  const tone = new OscillatorNode(audio, { frequency: pitch });
  tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + seconds);
}

byId("sound").onchange = () => {
  byId("low-label").hidden = byId("sound").value !== "low";
  audio ??= new AudioContext(); // Browsers allow this only in answer to a touch.
};
connect();
