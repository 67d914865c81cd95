"use strict";
// Axes and marks in SVG. Users' text enters the page only as text nodes.

function fill(node, parent, attributes, text) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  if (text !== undefined) node.textContent = text;
  parent.append(node);
  return node;
}
const html = (parent, tag, attributes = {}, text) =>
  fill(document.createElement(tag), parent, attributes, text);
const shape = (parent, tag, attributes = {}, text) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), parent, attributes, text);

const known = Number.isFinite;
const short = (value, digits = 3) => String(Number(value.toPrecision(digits))).replace("-", "−");
const raised = (power) => [...String(power)].map((c) => "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"["-0123456789".indexOf(c)]).join("");

function scientific(value) {
  const [mantissa, power] = value.toExponential(1).split("e");
  return Math.abs(power) < 4 ? short(value) : `${mantissa}×10${raised(Number(power))}`;
}

function extent(values, least, margin = 0.04) {
  let low = Infinity, high = -Infinity;
  for (const value of values) if (known(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) low = high = 0;
  const half = Math.max(high - low, least) * (0.5 + margin);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function ticks([low, high], most, step) {
  const rough = (high - low) / most, decade = 10 ** Math.floor(Math.log10(rough));
  step ??= decade * [1, 2, 5, 10].find((factor) => decade * factor >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

class Plot {
  // With `log`, y values are decimal logarithms.
  constructor(parent, { title, xLabel, yLabel, x, y, log, yStep, width = 590, height = 300 }) {
    this.svg = shape(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
    const [left, right, top, bottom] = (this.box = [Plot.margins[0], width - Plot.margins[1], Plot.margins[2], height - Plot.margins[3]]);
    this.x = (value) => left + ((value - x[0]) / (x[1] - x[0])) * (right - left);
    this.y = (value) => bottom - ((value - y[0]) / (y[1] - y[0])) * (bottom - top);
    const label = (attributes, text) => shape(this.svg, "text", { "text-anchor": "middle", ...attributes }, text);
    let grid = "";
    for (const value of ticks(x, width / 70)) {
      grid += `M${this.x(value)} ${top}V${bottom}`;
      label({ x: this.x(value), y: bottom + 15 }, short(value, 9));
    }
    for (const value of ticks(y, height / 42, log ? Math.ceil((y[1] - y[0]) / 8) : yStep)) {
      grid += `M${left} ${this.y(value)}H${right}`;
      label({ x: left - 5, y: this.y(value) + 4, "text-anchor": "end" }, log ? `10${raised(value)}` : short(value, 9));
    }
    shape(this.svg, "path", { d: grid, stroke: "#e7ebef" });
    shape(this.svg, "path", { d: `M${left} ${top}H${right}V${bottom}H${left}Z`, stroke: "#8794a1", fill: "none" });
    label({ x: left, y: top - 8, class: "title", "text-anchor": "start" }, title);
    label({ x: (left + right) / 2, y: height - 6 }, xLabel);
    label({ transform: `translate(13 ${(top + bottom) / 2}) rotate(-90)` }, yLabel);
    const view = [left, top, right - left, bottom - top];
    const frame = shape(this.svg, "g");
    this.marks = shape(frame, "svg", { x: left, y: top, width: view[2], height: view[3], viewBox: view.join(" "), style: `width:${view[2]}px` });
  }

  static margins = [62, 12, 28, 38];

  at(x, y) {
    return known(x) && known(y) ? `${this.x(x).toFixed(1)} ${this.y(y).toFixed(1)}` : null;
  }

  path(d, stroke, width, more = {}) {
    const style = { fill: "none", stroke, "stroke-width": width, "stroke-linecap": "round", ...more };
    if (d) shape(this.marks, "path", { d, ...style });
  }

  dots(xs, ys, colour, size = 3) {
    this.path(xs.map((x, n) => this.at(x, ys[n])).filter(Boolean).map((p) => `M${p}h0`).join(""), colour, size);
  }

  line(xs, ys, colour, width = 1.5, more = {}) {
    const points = xs.map((x, n) => this.at(x, ys[n]));
    this.path(points.map((p, n) => (p ? (points[n - 1] ? "L" : "M") + p : "")).join(""), colour, width, more);
  }

  bars(xs, lows, highs, colour) {
    const seen = (n) => this.y(lows[n]) - this.y(highs[n]) > 3;
    const d = xs.map((x, n) => (seen(n) ? `M${this.at(x, lows[n])}L${this.at(x, highs[n])}` : ""));
    this.path(d.join(""), colour, 0.7, { opacity: 0.45 });
  }

  legend(entries) {
    let x = this.box[0];
    for (const [text, colour] of entries) {
      const node = shape(this.svg, "text", { x: x + 6, y: this.box[2] + 14, class: "name", style: `fill:${colour}` }, text);
      x += node.getComputedTextLength() + 12;
    }
  }

  say(text) {
    const [left, right, top, bottom] = this.box;
    shape(this.svg, "text", { x: (left + right) / 2, y: (top + bottom) / 2, "text-anchor": "middle", class: "name" }, text);
  }
}
