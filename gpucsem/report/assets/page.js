// The controls, and drawing only the receivers that are near the screen.

const survey = JSON.parse(document.getElementById("survey").textContent);
const articles = [...document.querySelectorAll("article")];
const parsed = new Map(), chosenTow = new Map(), drawn = new Set();
const ALL_AT_ONCE = 12;
const PAIRS = [["Ex", "Hy"], ["Ey", "Hx"], ["Ez", "Hz"], ["Ex up", "Ex down"]];
const RAMP = [[48, 18, 110], [33, 102, 196], [16, 158, 150], [96, 168, 40], [226, 160, 14], [205, 52, 40]];

function dataOf(number) {
  if (!parsed.has(number)) parsed.set(number, JSON.parse(articles[number].querySelector("script").textContent));
  return parsed.get(number);
}

function colourOf(n) {
  const at = (n / Math.max(1, survey.frequencies.length - 1)) * (RAMP.length - 1), k = Math.min(Math.floor(at), RAMP.length - 2);
  return `rgb(${RAMP[k].map((low, c) => Math.round(low + (at - k) * (RAMP[k + 1][c] - low)))})`;
}

function currentView() {
  const reference = document.getElementById("reference").selectedIndex;
  const ticked = [...document.querySelectorAll("#frequencies input")].map((box) => box.checked);
  return {
    components: document.getElementById("components").value.split(", "),
    colours: new Map(survey.frequencies.map((hertz, n) => [hertz, colourOf(n)]).filter((_, n) => ticked[n])),
    reference: dataOf(reference),
    referenceName: survey.receivers[reference].name,
  };
}

function draw(number) {
  const data = dataOf(number), parent = articles[number].querySelector(".plots");
  parent.replaceChildren();
  parent.style.height = "";
  drawn.add(number);
  const gather = data.gathers[chosenTow.get(number) ?? 0], line = html(parent, "p", { class: "caption" });
  if (!gather) return line.append("No data.");
  line.append("Tow ");
  if (data.gathers.length > 1) {
    const select = html(line, "select", { "aria-label": "Tow" });
    for (const own of data.gathers) select.add(new Option(own.tow, "", false, own === gather));
    select.onchange = () => (chosenTow.set(number, select.selectedIndex), draw(number));
  } else line.append(gather.tow);
  line.append(gather.frame === "tow" ? ", with x along the tow." : ", in the receiver's own frame.");
  if (data.tows > data.gathers.length) line.append(` The nearest ${data.gathers.length} of ${data.tows} tows are included.`);
  if (gather.step > 1) line.append(` One stack in ${gather.step} is drawn.`);
  drawGather(parent, data, gather, currentView());
  // Undrawn receivers take as much room, so that links land where they aim.
  if (drawn.size === 1) document.body.style.setProperty("--plots", `${parent.offsetHeight}px`);
}

function release(number) {
  const parent = articles[number].querySelector(".plots");
  parent.style.height = `${parent.offsetHeight}px`;
  parent.replaceChildren();
  drawn.delete(number);
}

function setUpReceivers() {
  const [jump, components, reference] = ["jump", "components", "reference"].map((id) => document.getElementById(id));
  for (const own of survey.receivers) for (const select of [jump, reference]) select.add(new Option(own.name));
  reference.selectedIndex = survey.reference;
  jump.onchange = () => articles[jump.selectedIndex].scrollIntoView();
  const present = dataOf(survey.reference).gathers.flatMap((gather) => gather.components);
  for (const pair of PAIRS) if (pair.some((name) => present.includes(name))) components.add(new Option(pair.join(", ")));
  survey.frequencies.forEach((hertz, n) => {
    const label = html(document.getElementById("frequencies"), "label", { style: `color:${colourOf(n)}` });
    html(label, "input", { type: "checkbox", checked: "", style: `accent-color:${colourOf(n)}` });
    label.append(`${short(hertz)} Hz`);
  });
  document.querySelector("nav").addEventListener("change", (event) => event.target === jump || [...drawn].forEach(draw));

  const drawAll = () => articles.forEach((_, number) => drawn.has(number) || draw(number));
  if (articles.length <= ALL_AT_ONCE) return drawAll();
  draw(survey.reference);
  addEventListener("beforeprint", drawAll);
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      const number = Number(target.dataset.number);
      if (isIntersecting !== drawn.has(number)) (isIntersecting ? draw : release)(number);
    }
  }, { rootMargin: "1500px" });
  articles.forEach((article) => observer.observe(article));
}

function makeSortable(table) {
  const body = table.tBodies[0], headers = [...table.tHead.rows[0].cells];
  headers.forEach((header, column) => {
    const text = (row) => row.cells[column].textContent.trim();
    const value = (row) => parseFloat(text(row).replace("−", "-")) || 0;
    const numeric = column > 0 && column < headers.length - 1;
    header.onclick = () => {
      const sign = header.ariaSort === "ascending" ? -1 : 1;
      headers.forEach((other) => (other.ariaSort = null));
      header.ariaSort = sign > 0 ? "ascending" : "descending";
      const order = (a, b) => (numeric ? value(a) - value(b) : text(a).localeCompare(text(b), "en", { numeric: true }));
      body.append(...[...body.rows].sort((a, b) => sign * order(a, b)));
    };
  });
}

drawMap(document.getElementById("map"), survey);
makeSortable(document.getElementById("table"));
if (articles.length) setUpReceivers();
