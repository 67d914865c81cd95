// Sections, profiles and maps of the data over a reference. Ratios are [log10 amplitude, degrees].
// Cells, weights and limits come from plot/gridding.py, and only the reference is chosen here.

const MEDIAN = 0, FIRST_RECEIVER = 1; // rows of a line's packed values
const SIDES = [["in-tow", "#17558f", -1], ["out-tow", "#c8551b", 1]];

// One packed row of a line, at the chosen frequency and field. Null if the line lacks those.
function rowOf(overview, line, view, row) {
  const f = line.frequency.indexOf(view.frequency), c = line.fields.indexOf(view.field);
  if (f < 0 || c < 0) return null;
  if (typeof line.packed[f][c] === "string") line.packed[f][c] = unpack(line.packed[f][c]);
  const values = line.packed[f][c], start = row * overview.offset.length, phases = start + values.length / 2;
  return overview.offset.map((_, k) => (values[start + k] === MISSING ? null : [values[start + k] / 1e3, values[phases + k] / 100]));
}

function referenceOf(overview, line, view, member) {
  if (view.reference === "median") return rowOf(overview, line, view, MEDIAN);
  if (view.reference === "model") return rowOf(overview, line, view, FIRST_RECEIVER + line.receivers.length + member);
  const number = Number(view.reference), holder = [line, ...overview.lines].find((own) => own.receivers.includes(number));
  const own = rowOf(overview, holder, view, FIRST_RECEIVER + holder.receivers.indexOf(number));
  return own?.map((value, k) => value ?? own.at(-1 - k));
}

// Every datum of a line that the reference has too, or those at one distance.
function ratiosOf(overview, line, view, distance) {
  return line.receivers.flatMap((number, member) => {
    const own = rowOf(overview, line, view, FIRST_RECEIVER + member), base = referenceOf(overview, line, view, member);
    return overview.offset.flatMap((offset, k) => {
      if (!own?.[k] || !base?.[k] || (distance && Math.abs(offset) !== distance)) return [];
      const ratio = [own[k][0] - base[k][0], ((own[k][1] - base[k][1] + 540) % 360) - 180];
      const index = member * overview.offset.length + k;
      return [{ number, index, offset, midpoint: line.place[member] + offset / 2, ratio }];
    });
  });
}

// Give some of a line's data their cells, from its "cells" or its "map_cells".
function inCells(data, line, key) {
  if (typeof line[key] === "string") line[key] = unpack(line[key]);
  return data.map((datum) => ({ ...datum, column: line[key][2 * datum.index], row: line[key][2 * datum.index + 1] }));
}

// The weighted mean of the data around each cell. `x` and `y` are the outer edges, in km.
function gridded({ origin, step, weights, is_filled }, data) {
  const size = [weights[0].length, weights.length];
  const ranges = ["column", "row"].map((key) => extent(data.map((datum) => datum[key]), 0, 0));
  const [columns, rows] = ranges.map(([low, high], axis) => high - low + size[axis]);
  const [total, level, cos, sin, filled] = Array.from({ length: 5 }, () => new Float64Array(columns * rows));
  for (const { column, row, ratio } of data) {
    const corner = (row - ranges[1][0]) * columns + column - ranges[0][0], angle = (ratio[1] * Math.PI) / 180;
    const [ownCos, ownSin] = [Math.cos(angle), Math.sin(angle)];
    weights.forEach((ofRow, j) => ofRow.forEach((weight, i) => {
      const at = corner + j * columns + i;
      total[at] += weight;
      level[at] += weight * ratio[0];
      cos[at] += weight * ownCos;
      sin[at] += weight * ownSin;
      filled[at] += is_filled[j][i];
    }));
  }
  const [x, y] = ranges.map(([low, high], axis) => [low - size[axis] / 2, high + size[axis] / 2].map((cell) => (origin[axis] + step[axis] * cell) / 1e3));
  const ratios = Array.from(filled, (count, at) => (count ? [level[at] / total[at], (Math.atan2(sin[at], cos[at]) * 180) / Math.PI] : null));
  return { x, y, columns, rows, ratios };
}

function drawGridded(plot, grid, bar) {
  plot.background(GREY);
  plot.image(grid.x, grid.y, grid.columns, grid.rows, (column, row) => bar.of(grid.ratios[row * grid.columns + column]));
}

// Colour scales that are even about zero, and hold all but the wildest of the cells.
function scalesOf({ share, limits }, grid) {
  return [RED_BLUE, ORANGE_PURPLE].map((colours, n) => {
    const sizes = grid.ratios.filter(Boolean).map((ratio) => Math.abs(ratio[n])).sort((a, b) => a - b);
    const limit = Math.min(Math.max(sizes[Math.floor(share * sizes.length)] ?? 0, limits[n][0]), limits[n][1]);
    return { range: [-limit, limit], colours, ratio: n === 0, of: (ratio) => ratio && blend(colours, 0.5 + ratio[n] / limit / 2) };
  });
}

const quantityNames = (view) => [`${view.field} amplitude over ${view.referenceName}`, `${view.field} phase less that of ${view.referenceName}, °`];

function openNearest(plot, data, apart) {
  plot.onClick((x, y) => {
    const nearest = data.reduce((a, b) => (apart(b, x, y) < apart(a, x, y) ? b : a), data[0]);
    if (nearest) (location.hash = ""), (location.hash = `#receiver-${nearest.number}`);
  });
}

function receiverLink(plot, number, x, y, tag, attributes) {
  const link = shape(plot.marks, "a", { href: `#receiver-${number}`, transform: `translate(${plot.at(x, y)})` });
  shape(link, "title", {}, survey.receivers[number].name);
  shape(link, tag, attributes);
}

function drawSections(parent, overview, line, data, view) {
  const step = overview.offset[1] - overview.offset[0];
  const rows = Math.max(4, ...data.map((datum) => Math.abs(datum.offset) / step));
  const x = extent([...line.place, ...data.map((datum) => datum.midpoint)], 2000, 0.03);
  const grid = gridded(line.gridding, inCells(data, line, "cells"));
  const km = x.map((m) => m / 1e3), depth = ((rows + 0.5) * step) / 1e3;
  const xLabel = `Midpoint, km toward ${Math.round(line.heading + 360) % 360}°`;
  scalesOf(overview.scales, grid).forEach((bar, n) => {
    const title = `Tow ${line.tow}: ${quantityNames(view)[n]}`;
    const plot = new Plot(parent, { title, xLabel, yLabel: "Offset, km", x: km, y: [depth, -depth / 25], width: 1180, height: 270, bar });
    drawGridded(plot, grid, bar);
    plot.line(km, [view.offset / 1e3, view.offset / 1e3], "#1c2733", 0.8, { "stroke-dasharray": "2 5" });
    openNearest(plot, data, (datum, u, v) => Math.hypot(datum.midpoint - 1e3 * u, Math.abs(datum.offset) - 1e3 * v));
    line.receivers.forEach((number, member) =>
      receiverLink(plot, number, line.place[member] / 1e3, 0, "path", { d: "M-5 -7H5L0 2Z", fill: STATUS_COLOURS[survey.receivers[number].status] }));
    if (!data.length) plot.say("No data in common with the reference");
  });
  return km;
}

function drawProfiles(parent, x, line, data, view) {
  const chosen = data.filter((datum) => Math.abs(datum.offset) === view.offset).sort((a, b) => a.midpoint - b.midpoint);
  [["Amplitude ratio", (ratio) => 10 ** ratio[0], 1, 0.2], ["Phase difference, °", (ratio) => ratio[1], 0, 10]].forEach(([yLabel, of, level, least], n) => {
    const y = extent([level, ...chosen.map((datum) => of(datum.ratio))], least, 0.16);
    const title = `${n ? "Phase" : "Amplitude"} at ${short(view.offset / 1e3)} km offset`;
    const plot = new Plot(parent, { title, xLabel: "Midpoint, km", yLabel, x, y, height: 240 });
    plot.line(x, [level, level], "#5b6876", 1);
    for (const [, colour, side] of SIDES) {
      const own = chosen.filter((datum) => datum.offset * side * line.direction > 0);
      plot.line(own.map((datum) => datum.midpoint / 1e3), own.map((datum) => of(datum.ratio)), colour, 0.7, { opacity: 0.6 });
      for (const datum of own) receiverLink(plot, datum.number, datum.midpoint / 1e3, of(datum.ratio), "circle", { r: 3.5, fill: colour });
    }
    if (chosen.length) plot.legend(SIDES.map(([name, colour]) => [`● ${name}`, colour]));
    else plot.say("No data clear of the noise at this offset");
  });
}

function drawMaps(parent, overview, view) {
  const data = overview.lines.flatMap((line) => inCells(ratiosOf(overview, line, view, view.offset), line, "map_cells"));
  const grid = gridded(overview.gridding, data);
  const placed = [...survey.receivers.entries()].filter(([, own]) => known(own.easting) && known(own.northing));
  const spacing = overview.spacing / 1e3;
  const spans = [["x", "easting"], ["y", "northing"]].map(([key, name]) => {
    const [low, high] = extent(placed.map(([, own]) => own[name] / 1e3), 1, 0);
    return extent([low - spacing, high + spacing, ...(data.length ? grid[key] : [])], 1, 0);
  });
  const aspect = (spans[1][1] - spans[1][0]) / (spans[0][1] - spans[0][0]);
  const size = { width: 393, height: 66 + Math.min(Math.max(257 * aspect, 190), 400) };
  const [x, y] = equalScales(spans, size, true), axes = { x, y, xLabel: "Easting, km", yLabel: "Northing, km", ...size };
  const dot = placed.length > 150 ? 1.2 : 2.2, km = `${short(view.offset / 1e3)} km`;
  scalesOf(overview.scales, grid).forEach((bar, n) => {
    const plot = new Plot(parent, { title: n ? `Phase difference at ${km}, °` : `Amplitude ratio at ${km}`, bar, ...axes });
    drawGridded(plot, grid, bar);
    openNearest(plot, placed.map(([number, own]) => ({ number, ...own })), (own, u, v) => Math.hypot(own.easting - 1e3 * u, own.northing - 1e3 * v));
    for (const [number, own] of placed) receiverLink(plot, number, own.easting / 1e3, own.northing / 1e3, "circle", { r: dot, fill: "#1c2733" });
    if (!data.length) plot.say("No data clear of the noise at this offset");
  });

  const floors = overview.noise.map((own) => Math.log10(own?.floors[own.fields.indexOf(view.field)]?.[own.frequency.indexOf(view.frequency)] ?? NaN));
  const range = extent(floors, 1, 0), bar = { range, colours: SEQUENTIAL, log: true };
  const plot = new Plot(parent, { title: `Noise floor, ${unitOf(view.field)}`, bar, ...axes });
  const radius = Math.min(8, Math.max(2, 0.45 * (plot.x(spacing) - plot.x(0))));
  for (const [number, own] of placed) {
    const fill = known(floors[number]) ? `rgb(${blend(SEQUENTIAL, (floors[number] - range[0]) / (range[1] - range[0]))})` : "white";
    receiverLink(plot, number, own.easting / 1e3, own.northing / 1e3, "circle", { r: radius, fill, stroke: "#5b6876", "stroke-width": 0.5 });
  }
}

function setUpOverview(overview) {
  if (!overview) return;
  const part = (name) => document.getElementById(`overview-${name}`), all = (key) => [...new Set(overview.lines.flatMap((line) => line[key]))];
  const [line, field, frequency, reference, offset] = ["line", "field", "frequency", "reference", "offset"].map(part);
  for (const own of overview.lines) line.add(new Option(own.tow));
  line.selectedIndex = overview.is_areal ? Math.floor(overview.lines.length / 2) : 0;
  for (const name of all("fields")) field.add(new Option(name));
  for (const hertz of all("frequency").sort((a, b) => a - b)) frequency.add(new Option(`${short(hertz)} Hz`, hertz));
  reference.add(new Option("the median", "median"));
  if (overview.model) reference.add(new Option("a layered model", "model"));
  for (const number of all("receivers").sort((a, b) => a - b)) reference.add(new Option(survey.receivers[number].name, number));
  reference.value = survey.first_reference === "receiver" ? survey.reference : survey.first_reference;
  reference.selectedIndex = Math.max(reference.selectedIndex, 0);
  const step = overview.offset[1] - overview.offset[0];
  Object.assign(offset, { min: 2 * step, max: overview.offset.at(-1), step, value: overview.first_offset });

  const draw = () => {
    const view = { field: field.value, frequency: Number(frequency.value), offset: Number(offset.value), reference: reference.value, referenceName: reference.selectedOptions[0].text };
    const own = overview.lines[line.selectedIndex], data = ratiosOf(overview, own, view);
    for (const name of ["maps", "sections", "profiles"]) part(name).replaceChildren();
    part("km").value = `${short(view.offset / 1e3)} km`;
    if (overview.is_areal) drawMaps(part("maps"), overview, view);
    drawProfiles(part("profiles"), drawSections(part("sections"), overview, own, data, view), own, data, view);
  };
  document.querySelector("#overview .controls").addEventListener("input", draw);
  draw();
}
