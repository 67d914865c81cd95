// One receiver's figures. `view` has the reader's choices: components, frequencies and reference.

const E_COLOUR = "#17558f", H_COLOUR = "#c8551b", CLEAR_OF_NOISE = 3, SAME_PASSAGE = 500;
const DOUBTFUL_COLOUR = "#b4bac1";
const unitOf = (component) => (component[0] === "E" ? "V/(A m²)" : "1/m²");

// Planes of log amplitude, phase and log sigma, each over (component, frequency, source).
function curve(gather, component, f) {
  gather.values ??= unpack(gather.packed);
  const count = gather.offset.length, c = gather.components.indexOf(component);
  const [amplitude, phase, sigma] = [1e3, 100, 1e3].map((scale, plane) => {
    const start = ((plane * gather.components.length + c) * gather.frequency.length + f) * count;
    return Array.from(gather.values.subarray(start, start + count), (v) => (v === MISSING ? NaN : v / scale));
  });
  const relative = sigma.map((value, n) => 10 ** (value - amplitude[n]));
  const clear = (values) => values.map((value, n) => (relative[n] > 1 / CLEAR_OF_NOISE ? NaN : value));
  gather.marks ??= gather.doubtful && unpack(gather.doubtful);
  const isDoubtful = (n) => Boolean(gather.marks?.[(c * gather.frequency.length + f) * count + n]);
  const doubtful = (values) => values.map((value, n) => (isDoubtful(n) ? value : NaN));
  const sound = (values) => values.map((value, n) => (isDoubtful(n) ? NaN : value));
  return { doubtful, sound, km: gather.offset.map((m) => m / 1e3), amplitude, phase, sigma, relative, clear, noise: gather.noise[c][f] };
}

function curves(gather, component, view) {
  const shown = [...gather.frequency.entries()].filter(([, hertz]) => view.colours.has(hertz));
  return shown.map(([f, hertz]) => ({ hertz, colour: view.colours.get(hertz), ...curve(gather, component, f) }));
}

const dotSize = (gather) => (gather.offset.length < 40 ? 5 : 2.6);
const offsetAxis = (gather) => ({ xLabel: "Offset, km", x: extent(gather.offset.map((m) => m / 1e3), 0.2, 0.02) });

// Doubtful data are grey, and have no error bars, as those would vouch for them.
function drawStacks(plot, gather, line, values, bound) {
  plot.dots(line.km, line.doubtful(values), DOUBTFUL_COLOUR, dotSize(gather));
  plot.bars(line.km, line.sound(bound(-1)), line.sound(bound(1)), line.colour);
  plot.dots(line.km, line.sound(values), line.colour, dotSize(gather));
}

const doubtNote = (lines) => (lines.some((line) => line.doubtful(line.amplitude).some(known)) ? " (grey: doubtful or clipped)" : "");

function amplitudePanel(parent, gather, component, lines) {
  const floor = Math.min(...lines.map((own) => Math.log10(own.noise[0] ?? Infinity)));
  const y = extent([floor - 0.6, ...lines.flatMap((own) => own.amplitude.filter((a) => !(a < floor - 0.6) || !known(floor)))], 2);
  const plot = new Plot(parent, { title: `${component} amplitude${doubtNote(lines)}`, yLabel: unitOf(component), y, log: true, height: 330, ...offsetAxis(gather) });
  for (const own of lines) plot.line(own.km, own.sigma, own.colour, 0.6, { opacity: 0.5 });
  for (const own of lines.toReversed()) {
    const bound = (side) => own.amplitude.map((a, n) => (own.relative[n] < 0.6 ? a + Math.log10(1 + side * own.relative[n]) : NaN));
    drawStacks(plot, gather, own, own.amplitude, bound);
    const [, range, met] = own.noise;
    for (const side of met ? [-1, 1] : [])
      plot.path(`M${plot.at((side * range) / 1e3, y[0])}m-4.5 0l4.5 -9l4.5 9z`, "white", 0.5, { fill: own.colour });
  }
}

function phasePanel(parent, gather, component, lines) {
  const plot = new Plot(parent, { title: `${component} phase`, yLabel: "Degrees", y: [-95, 275], yStep: 90, height: 250, ...offsetAxis(gather) });
  for (const own of lines.toReversed()) {
    const phase = own.clear(own.phase).map((p) => (p < -90 ? p + 360 : p));
    const bound = (side) => phase.map((p, n) => p + side * 57.296 * own.relative[n]);
    drawStacks(plot, gather, own, phase, bound);
  }
}

function ratioPanel(parent, gather, component, lines, view, isReference) {
  const others = view.reference.gathers.filter((other) => other.components.includes(component));
  // The same tow, unless it passes the two receivers at different distances.
  const aside = (own) => Math.min(...own.offset.map(Math.abs)), unlike = (own) => Math.abs(aside(own) - aside(gather));
  const other = others.find((own) => own.tow === gather.tow && unlike(own) < SAME_PASSAGE) ?? others.toSorted((a, b) => unlike(a) - unlike(b))[0];
  const ratios = lines.map((own) => {
    const f = other?.frequency.indexOf(own.hertz) ?? -1;
    if (f < 0 || isReference) return [];
    const base = curve(other, component, f), amplitude = base.sound(base.clear(base.amplitude));
    let k = 1;
    return own.clear(own.amplitude).map((value, n) => {
      while (k < base.km.length - 1 && base.km[k] < own.km[n]) k++;
      const share = (own.km[n] - base.km[k - 1]) / (base.km[k] - base.km[k - 1]);
      return share < 0 || share > 1 ? NaN : 10 ** (value - amplitude[k - 1] * (1 - share) - amplitude[k] * share);
    });
  });
  const sorted = ratios.flat().filter(known).sort((a, b) => a - b);
  const top = Math.max(2, 1.15 * (sorted[Math.floor(0.98 * sorted.length)] ?? 0));
  const title = `${component} over ${view.referenceName}` + (other && other.tow !== gather.tow ? ` on ${other.tow}` : "");
  const plot = new Plot(parent, { title, yLabel: "Amplitude ratio", y: [0, top], height: 220, ...offsetAxis(gather) });
  plot.line([-1e3, 1e3], [1, 1], "#5b6876", 1);
  lines.forEach((line, n) => plot.dots(line.km, line.doubtful(ratios[n]), DOUBTFUL_COLOUR, dotSize(gather)));
  lines.forEach((line, n) => plot.dots(line.km, line.sound(ratios[n]), line.colour, dotSize(gather)));
  if (!sorted.length) plot.say(isReference ? "This is the reference receiver" : "No data in common with the reference");
}

const SMALL = { width: 390, height: 250 };

function binPanel(parent, bins) {
  const km = bins?.offset.map((m) => m / 1e3) ?? [];
  const y = extent(bins ? [0, ...bins.angle.flat(), ...bins.estimates] : [], 4, 0.18);
  const plot = new Plot(parent, { title: "Angle by offset bin", xLabel: "Offset, km", yLabel: "Degrees from the heading", x: extent(km, 1), y, ...SMALL });
  if (!bins?.angle.flat().some(known)) return plot.say("No estimates by offset");
  [E_COLOUR, H_COLOUR].forEach((colour, n) => {
    plot.line([0, 1e3], [bins.estimates[n], bins.estimates[n]], colour, 1);
    plot.dots(km, bins.angle[n], colour, 6);
  });
  plot.legend([["● E", E_COLOUR], ["● H", H_COLOUR], ["— final estimates", "#5b6876"]]);
}

function zeroOffsetPanel(parent, gather) {
  const own = gather.closest, hertz = gather.frequency;
  // Both fields are drawn from the model's first phase, which puts them on one scale.
  const from = (rows, n) => rows[n].map((p) => (known(p) ? p - 180 * Math.round(own.model[n][0] / 180) : NaN));
  const values = own?.model ? [0, 1].flatMap((n) => [own.phase, own.model].flatMap((rows) => from(rows, n))) : [];
  const title = own?.model ? `Phase at closest approach (${Math.round(own.distance)} m)` : "Phase at closest approach";
  const plot = new Plot(parent, { title, xLabel: "Frequency, Hz", yLabel: "Degrees from the static phase", x: extent([0, ...hertz], 0.1), y: extent(values, 10, 0.18), ...SMALL });
  if (!own?.model) return plot.say("No oriented stack near enough to model");
  [E_COLOUR, H_COLOUR].forEach((colour, n) => {
    plot.line(hertz, from(own.model, n), colour, 1.2);
    plot.line(hertz, from(own.delayed, n), colour, 1, { "stroke-dasharray": "2 4" });
    plot.dots(hertz, from(own.phase, n), colour, 6);
  });
  plot.legend([["● E", E_COLOUR], ["● H", H_COLOUR], ["— model", "#5b6876"], ["··· with clock offset", "#5b6876"]]);
}

function periodPanel(parent, gather) {
  const own = gather.closest;
  const title = `One period, from ${gather.frequency.length} harmonic${gather.frequency.length > 1 ? "s" : ""}`;
  const plot = new Plot(parent, { title, xLabel: "Time, s", yLabel: "Share of the peak", x: [0, own?.period ?? 1], y: [-1.1, 1.45], yStep: 1, ...SMALL });
  if (!own) return plot.say("No horizontal fields");
  const time = own.waves[2].map((_, n, all) => (own.period * n) / (all.length - 1));
  plot.line(time, own.waves[2], "#b9c2cb", 4);
  plot.line(time, own.waves[0], E_COLOUR, 1.3);
  plot.line(time, own.waves[1], H_COLOUR, 1.3);
  const peak = (name, n, unit) => (own.measured && own.peaks[n] ? `${name} ${scientific(own.peaks[n])} ${unit}` : name);
  const current = own.measured ? peak("I", 2, "A") : "current: not stored, taken as square";
  plot.legend([[peak("E", 0, "V/m"), E_COLOUR], [peak("H", 1, "A/m"), H_COLOUR], [current, "#5b6876"]]);
}

const AXIS_COLOURS = { x: "#1c2733", y: "#7d8a98", z: "#b08d57" };

// The noise of one field's channels, with a line at each frequency of the source.
function spectrumPanel(parent, spectrum, kind, view) {
  const all = unpack(spectrum.packed), count = spectrum.band.length;
  const levels = (c) => Array.from(all.subarray(c * count, (c + 1) * count), (v) => (v === MISSING ? NaN : v / 1e3));
  const channels = spectrum.channels.map((name, c) => ({ name, levels: levels(c), colour: AXIS_COLOURS[name[1]] })).filter(({ name }) => name[0] === kind);
  if (!channels.length) return;
  const y = extent(channels.flatMap((own) => own.levels), 2, 0.14), yLabel = `${kind === "E" ? "V/m" : "A/m"} per √Hz`;
  const plot = new Plot(parent, { title: `Noise of ${kind}, and the source's frequencies`, xLabel: "Frequency, Hz", yLabel, x: extent(spectrum.band, 1, 0.02), y, log: true, xLog: true, height: 250 });
  for (const [hertz, colour] of view.colours) plot.line([Math.log10(hertz), Math.log10(hertz)], y, colour, 1.2);
  for (const own of channels) plot.line(spectrum.band, own.levels, own.colour, 1.3);
  plot.legend(channels.map((own) => [`— ${own.name}`, own.colour]));
}

function noiseTable(parent, components, lines) {
  const table = html(html(parent, "div", { class: "scroll" }), "table");
  const row = (tag, cells) => cells.reduce((tr, cell) => (html(tr, tag, {}, cell), tr), html(table, "tr"));
  row("th", ["Frequency, Hz", ...lines[0].map((own) => short(own.hertz))]);
  components.forEach((component, c) => {
    const noise = lines[c].map((own) => own.noise);
    row("td", [`${component} noise floor, ${unitOf(component)}`, ...noise.map(([floor]) => (floor ? scientific(floor) : "–"))]);
    row("td", [`${component} range, km`, ...noise.map(([, range, met]) => (known(range) ? (met ? "" : "> ") + (range / 1e3).toFixed(1) : "–"))]);
  });
}

function drawGather(parent, data, gather, view) {
  const wanted = view.components.filter((name) => gather.components.includes(name));
  const components = wanted.length ? wanted : gather.components.slice(0, 2);
  const lines = components.map((name) => curves(gather, name, view));
  const columns = html(parent, "div", { class: "row" });
  components.forEach((name, c) => {
    const column = html(columns, "div", { style: "max-width:700px" });
    amplitudePanel(column, gather, name, lines[c]);
    phasePanel(column, gather, name, lines[c]);
    ratioPanel(column, gather, name, lines[c], view, data === view.reference);
  });
  if (gather.components.includes("Ex up") && components[0] === "Ex") {
    const separated = html(parent, "div", { class: "row" });
    for (const name of ["Ex up", "Ex down"]) amplitudePanel(separated, gather, name, curves(gather, name, view));
  }
  const small = html(parent, "div", { class: "row" });
  binPanel(small, data.bins);
  zeroOffsetPanel(small, gather);
  periodPanel(small, gather);
  if (data.spectrum) {
    const spectra = html(parent, "div", { class: "row" });
    for (const kind of "EH") spectrumPanel(spectra, data.spectrum, kind, view);
  }
  noiseTable(parent, components, lines);
}
