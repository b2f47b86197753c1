// The three plots. Each takes, for every side, rows of [x, y, ...].

export const SIDES = ["left", "right", null];
const COLOURS = ["#0072b2", "#d55e00", "#009e73"];
const DASHES = [[], [7, 4], []];

function plot(id, height, label, series, more = {}) {
  const box = document.getElementById(id);
  const chart = new uPlot({
    width: 300, height,
    legend: { show: false }, cursor: { show: false },
    scales: { x: { time: false } },
    axes: [{ label, labelSize: 18, size: 32, labelFont: "12px system-ui" }, { size: 52 }],
    series: [{}, ...series],
    ...more,
  }, [[], ...series.map(() => [])], box);
  new ResizeObserver(() => chart.setSize({ width: box.clientWidth || 300, height })).observe(box);
  return chart;
}

function line(side, points) {
  return {
    stroke: COLOURS[side], dash: DASHES[side], width: 2,
    points: { show: points, size: 6, fill: side === 1 ? "white" : COLOURS[side] },
  };
}

// uPlot wants one x axis for all series. Where a series has no point, it must be undefined.
function joined(tables) {
  const xs = [...new Set(tables.flat().map((row) => row[0]))].sort((a, b) => a - b);
  return [xs, ...tables.map((rows) => {
    const byX = new Map(rows);
    return xs.map((x) => byX.get(x));
  })];
}

let contacts = [];

function drawContacts(chart) {
  const { ctx, bbox } = chart;
  const size = 6 * devicePixelRatio;
  ctx.save();
  ctx.setLineDash([]);
  ctx.lineWidth = 1.5 * devicePixelRatio;
  for (const [type, side, time] of contacts) {
    const x = chart.valToPos(time, "x", true);
    if (x < bbox.left || x > bbox.left + bbox.width) continue;
    const way = type === "heel_strike" ? 1 : -1;
    const y = bbox.top + bbox.height - 1.2 * size;
    ctx.fillStyle = ctx.strokeStyle = COLOURS[SIDES.indexOf(side)];
    ctx.beginPath();
    ctx.moveTo(x, y - way * size);
    ctx.lineTo(x - size, y + way * size);
    ctx.lineTo(x + size, y + way * size);
    ctx.closePath();
    if (way > 0) ctx.fill(); else ctx.stroke();
  }
  ctx.restore();
}

const signal = plot("signal", 230, "time (s)", SIDES.map((_, side) => line(side, false)), {
  hooks: { draw: [drawContacts] },
  scales: {
    x: { time: false },
    y: { range: (_, low, high) => [low - 0.16 * (high - low || 1), high + 0.05 * (high - low || 1)] },
  },
});
const strides = plot("strides", 210, "time (s)", SIDES.map((_, side) => line(side, true)));
const clearance = plot("clearance", 210, "strides from now", SIDES.flatMap((_, side) => [
  line(side, true), line(side, false), { width: 0, points: { show: false } }, { width: 0, points: { show: false } },
]), { bands: SIDES.map((_, side) => ({ series: [4 * side + 4, 4 * side + 3], fill: `${COLOURS[side]}30` })) });

export function drawSignal(traces, marks) {
  contacts = marks;
  signal.setData(joined(traces));
}

export function drawStrides(rows) {
  strides.setData(joined(SIDES.map((side) => rows.filter((row) => row[0] === side).map((row) => row.slice(1)))));
}

export function drawClearance(rows, forecasts) {
  clearance.setData(joined(SIDES.flatMap((side) => {
    const own = rows.filter((row) => row[0] === side).slice(-20);
    const now = own.at(-1)?.[1];
    const ahead = forecasts.filter((forecast) => forecast.side === side);
    return [
      own.map(([, stride, height]) => [stride - now, height]),
      ...["mtc_mm", "low_mm", "high_mm"].map((key) => ahead.map((forecast) => [forecast.stride - now, forecast[key]])),
    ];
  })));
}
