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

const MISSING = -32768;
function bytes(base64) {
  const text = atob(base64), values = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) values[n] = text.charCodeAt(n);
  return values;
}
const unpack = (base64) => new Int16Array(bytes(base64).buffer);

const GREY = [173, 173, 173];
const RED_BLUE = [[20, 70, 135], [70, 145, 195], [175, 210, 230], [250, 250, 250], [248, 190, 160], [212, 92, 75], [130, 10, 35]];
const ORANGE_PURPLE = [[150, 75, 8], [228, 138, 28], [253, 205, 140], [250, 250, 250], [195, 192, 222], [125, 110, 172], [62, 15, 100]];
const SEQUENTIAL = [[45, 15, 75], [60, 75, 138], [38, 130, 142], [55, 182, 122], [165, 218, 60], [252, 232, 45]];

// The colour at a share of the way through a list of them.
function blend(colours, share) {
  const at = Math.min(Math.max(share, 0), 1) * (colours.length - 1), k = Math.min(Math.floor(at), colours.length - 2);
  return colours[k].map((low, c) => Math.round(low + (at - k) * (colours[k + 1][c] - low)));
}

// Ticks as [value, label], for Unix seconds.
function timeTicks(span, most) {
  const steps = [1, 5, 15, 60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 2419200];
  const step = steps.find((own) => own >= (span[1] - span[0]) / most) ?? steps.at(-1);
  return ticks(span, most, step).map((value) => {
    const text = new Date(1e3 * value).toISOString();
    return [value, value % 86400 ? text.slice(11, step < 60 ? 19 : 16) : text.slice(0, 10)];
  });
}

// A span over midnight has its date among the ticks.
function timeLabel(span) {
  const [first, last] = span.map((seconds) => new Date(1e3 * seconds).toISOString().slice(0, 10));
  return first === last ? `Time on ${first}, UTC` : "Time, UTC";
}

function barTicks({ range, log, ratio }) {
  if (ratio) {
    const above = range[1] < 0.17 ? [1.1, 1.2, 1.4] : range[1] < 0.45 ? [1.25, 1.5, 2] : [2, 5, 10, 20];
    const values = [1, ...above.flatMap((value) => [value, 1 / value])].filter((value) => Math.abs(Math.log10(value)) <= range[1]);
    return values.map((value) => [Math.log10(value), short(value, value < 1 ? 2 : 3)]);
  }
  if (log && range[1] - range[0] < 2.2) {
    const values = ticks([range[0] - 1, range[1]], 6, 1).flatMap((power) => [1, 3].map((factor) => [power + Math.log10(factor), `${factor > 1 ? "3×" : ""}10${raised(power)}`]));
    return values.filter(([value]) => value >= range[0] && value <= range[1]);
  }
  return ticks(range, 6, log ? 1 : undefined).map((value) => [value, log ? `10${raised(value)}` : short(value)]);
}

// Widen two spans, so that a unit of each takes as many pixels of a plot of this size.
function equalScales(spans, { width, height }, hasBar) {
  const [left, right, top, bottom] = Plot.margins, pixels = [width - left - (hasBar ? Plot.barMargin : right), height - top - bottom];
  const unit = Math.max(...spans.map(([low, high], n) => (high - low) / pixels[n]));
  return spans.map(([low, high], n) => [-1, 1].map((side) => (low + high + side * unit * pixels[n]) / 2));
}

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `12px ${getComputedStyle(document.body).fontFamily}`;

class Plot {
  // With `log`, y values are decimal logarithms, as x values are with `xLog`. With `time` they are Unix seconds.
  // `y` may run downward. `bar` is a colour scale, and a `bare` plot has no labels along x.
  constructor(parent, { title, xLabel, yLabel, x, y, log, xLog, time, bare, bar, yStep, width = 590, height = 300 }) {
    this.svg = shape(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
    const margins = [Plot.margins[0], bar ? Plot.barMargin : Plot.margins[1], Plot.margins[2], bare ? 6 : Plot.margins[3]];
    const [left, right, top, bottom] = (this.box = [margins[0], width - margins[1], margins[2], height - margins[3]]);
    this.spans = [x, y];
    this.x = (value) => left + ((value - x[0]) / (x[1] - x[0])) * (right - left);
    this.y = (value) => bottom - ((value - y[0]) / (y[1] - y[0])) * (bottom - top);
    const label = (attributes, text) => shape(this.svg, "text", { "text-anchor": "middle", ...attributes }, text);
    let grid = "";
    const plainTicks = ticks(x, (right - left) / 62, xLog ? 1 : undefined).map((own) => [own, short(xLog ? 10 ** own : own, 9)]);
    for (const [value, text] of time ? timeTicks(x, width / 90) : plainTicks) {
      grid += `M${this.x(value)} ${top}V${bottom}`;
      if (!bare) label({ x: this.x(value), y: bottom + 15 }, text);
    }
    const rising = y.toSorted((a, b) => a - b);
    for (const value of ticks(rising, Math.max(3, (bottom - top) / 32), log ? Math.ceil((y[1] - y[0]) / 8) : yStep)) {
      grid += `M${left} ${this.y(value)}H${right}`;
      label({ x: left - 5, y: this.y(value) + 4, "text-anchor": "end" }, log ? `10${raised(value)}` : short(value, 9));
    }
    shape(this.svg, "path", { d: grid, stroke: "#e7ebef" });
    label({ x: left, y: top - 8, class: "title", "text-anchor": "start" }, title);
    if (!bare) label({ x: (left + right) / 2, y: height - 6 }, time ? timeLabel(x) : xLabel);
    label({ transform: `translate(13 ${(top + bottom) / 2}) rotate(-90)` }, yLabel);
    const view = [left, top, right - left, bottom - top];
    const frame = shape(this.svg, "g");
    this.marks = shape(frame, "svg", { x: left, y: top, width: view[2], height: view[3], viewBox: view.join(" "), style: `width:${view[2]}px` });
    shape(this.svg, "path", { d: `M${left} ${top}H${right}V${bottom}H${left}Z`, stroke: "#8794a1", fill: "none" });
    if (bar) this.colourBar(bar);
  }

  static margins = [62, 12, 28, 38];
  static barMargin = 74;

  colourBar(bar) {
    const [, right, top, bottom] = this.box, [low, high] = bar.range;
    const box = { x: right + 8, y: top, width: 10, height: bottom - top };
    Plot.raster(this.svg, box, 1, 128, (_, row) => blend(bar.colours, 1 - row / 127));
    shape(this.svg, "rect", { ...box, fill: "none", stroke: "#8794a1" });
    for (const [value, text] of barTicks(bar)) shape(this.svg, "text", { x: right + 22, y: bottom + 4 - ((value - low) / (high - low)) * box.height }, text);
  }

  // `colour(column, row)` gives [red, green, blue], or nothing for a cell that is missing.
  static raster(parent, box, columns, rows, colour) {
    const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
    const pixels = new ImageData(columns, rows);
    pixels.data.fill(255);
    for (let row = 0; row < rows; row++)
      for (let column = 0; column < columns; column++) {
        const own = colour(column, row) || GREY, at = 4 * (row * columns + column);
        for (let c = 0; c < 3; c++) pixels.data[at + c] = own[c];
      }
    canvas.getContext("2d", { willReadFrequently: true }).putImageData(pixels, 0, 0);
    shape(parent, "image", { ...box, href: canvas.toDataURL(), preserveAspectRatio: "none" });
  }

  // Fill the spans `xs` and `ys` with cells, of which row 0 lies at ys[0].
  image(xs, ys, columns, rows, colour) {
    const [[left, right], [first, last]] = [xs.map(this.x), ys.map(this.y)];
    const box = { x: left, y: Math.min(first, last), width: right - left, height: Math.abs(last - first) };
    Plot.raster(this.marks, box, columns, rows, (column, row) => colour(column, first < last ? row : rows - 1 - row));
  }

  background(colour) {
    const [left, right, top, bottom] = this.box;
    shape(this.marks, "rect", { x: left, y: top, width: right - left, height: bottom - top, fill: `rgb(${colour})` });
  }

  band(from, to, fill) {
    const [, , top, bottom] = this.box, width = Math.max(this.x(to) - this.x(from), 1);
    shape(this.marks, "rect", { x: this.x(from), y: top, width, height: bottom - top, fill, opacity: 0.3 });
  }

  // Call `action(x, y)` for a click on what has been drawn so far.
  onClick(action) {
    const [left, right, top, bottom] = this.box, [x, y] = this.spans;
    const area = shape(this.marks, "rect", { x: left, y: top, width: right - left, height: bottom - top, fill: "transparent", class: "clickable" });
    area.onclick = (event) => {
      const box = area.getBoundingClientRect();
      action(x[0] + ((event.clientX - box.left) / box.width) * (x[1] - x[0]), y[0] + ((box.bottom - event.clientY) / box.height) * (y[1] - y[0]));
    };
  }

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
      shape(this.svg, "text", { x: x + 6, y: this.box[2] + 14, class: "name", style: `fill:${colour}` }, text);
      x += ruler.measureText(text).width + 12;
    }
  }

  say(text) {
    const [left, right, top, bottom] = this.box;
    shape(this.svg, "text", { x: (left + right) / 2, y: (top + bottom) / 2, "text-anchor": "middle", class: "name" }, text);
  }
}
