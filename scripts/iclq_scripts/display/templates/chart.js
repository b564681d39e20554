// Small SVG charts. Text goes in through text nodes only, so names cannot become markup.
const BOX = { left: 62, right: 365, top: 10, bottom: 205 };

function element(parent, tag, attributes = {}, text = "") {
  const isDrawn = tag === "svg" || parent instanceof SVGElement;
  const space = isDrawn ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const node = parent.appendChild(document.createElementNS(space, tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

const plain = (value) =>
  Math.abs(value) >= 1e9 || (value && Math.abs(value) < 1e-4)
    ? value.toExponential(0)
    : value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const inFull = (value) => (value >= 1e3 && value < 1e6 ? Math.round(value).toLocaleString("en") : plain(value));
const percent = (share) => (share === null ? "inf" : inFull(100 * share) + "%");

function scale({ low, high, log, whole }, from, to) {
  const map = log ? Math.log10 : (value) => value;
  let [a, b] = [map(low), map(high)];
  if (log) [a, b] = [Math.floor(a), Math.ceil(b)];
  if (!(b > a)) b = a + 1;
  const rough = (b - a) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const round = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  const step = log || whole ? Math.max(round, 1) : round;
  const ticks = [];
  for (let k = Math.ceil(a / step); k * step <= b + 1e-9 * step; k++) ticks.push(log ? 10 ** (k * step) : k * step + 0);
  const place = (value) => {
    const at = value === null ? b : Math.min(Math.max(map(log ? Math.max(value, 1e-300) : value), a), b);
    return from + ((at - a) / (b - a)) * (to - from);
  };
  return { ticks, place };
}

// A series has points and a colour; it is a line, or filled if it has `fill` as its opacity.
function chart(parent, title, xAxis, yAxis, series) {
  const holder = element(parent, "div");
  element(holder, "h3", {}, title);
  const svg = element(holder, "svg", { viewBox: "0 0 385 240", role: "img", "aria-label": title });
  const [x, y] = [scale(xAxis, BOX.left, BOX.right), scale(yAxis, BOX.bottom, BOX.top)];
  for (const tick of y.ticks) {
    const at = y.place(tick);
    element(svg, "line", { x1: BOX.left, x2: BOX.right, y1: at, y2: at, stroke: "#e1e5ea" });
    element(svg, "text", { x: BOX.left - 6, y: at + 4, "text-anchor": "end" }, (yAxis.format ?? plain)(tick));
  }
  for (const tick of x.ticks) {
    element(svg, "text", { x: x.place(tick), y: BOX.bottom + 15, "text-anchor": "middle" }, (xAxis.format ?? plain)(tick));
  }
  element(svg, "text", { x: (BOX.left + BOX.right) / 2, y: 236, "text-anchor": "middle" }, xAxis.name);
  const legend = element(holder, "div", { class: "legend" });
  for (const { points, colour, fill, dashes = [], name } of series) {
    const drawn = points.length === 1 ? [points[0], points[0]] : points;
    const shape = element(svg, fill ? "polygon" : "polyline", {
      points: drawn.map(([a, b]) => `${x.place(a).toFixed(1)},${y.place(b).toFixed(1)}`).join(" "),
      ...(fill ? { fill: colour, opacity: fill } : { fill: "none", stroke: colour, "stroke-width": points.length === 1 ? 7 : 2 }),
      "stroke-linecap": dashes.length ? "butt" : "round",
      "stroke-dasharray": dashes.map((length) => 2 * length).join(" ") || "none",
    });
    if (!name) continue;
    element(shape, "title", {}, name);
    const entry = element(legend, "span");
    element(entry, "i", { style: `border-color: ${colour}; border-top-style: ${dashes.length ? (dashes[0] > 1 ? "dashed" : "dotted") : "solid"}` });
    entry.append(name);
  }
}
