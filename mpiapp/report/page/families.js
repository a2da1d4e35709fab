// The table of families, and the stack, recurrence and correlations of the one that is open.

const FAMILY_COLUMNS = [
  ["family", "Family"], ["latitude", "Latitude", 3], ["longitude", "Longitude", 3], ["depth_km", "Depth (km)", 1],
  ["north_error_km", "± north", 1], ["east_error_km", "± east", 1], ["depth_error_km", "± depth", 1],
  ["detections", "Events", 0], ["expected_false", "Expected false", 1], ["burstiness", "Burstiness", 2],
  ["snr", "SNR", 1], ["kind", "Kind"], ["status", "Status"],
];
const INTERVAL_TICKS = [[1, "1 s"], [10, "10 s"], [60, "1 min"], [600, "10 min"], [3600, "1 h"], [DAY_S, "1 day"], [30 * DAY_S, "30 days"]];

// Times come by family, as differences whose four bytes lie in separate planes.
function decodeTimes(families, bytes) {
  const total = bytes.length / 4, seconds = new Float64Array(total);
  let i = 0;
  families.times = families.counts.map((count) => {
    for (let end = i + count, ticks = 0; i < end; i++) {
      ticks += bytes[i] + 256 * (bytes[total + i] + 256 * (bytes[2 * total + i] + 256 * bytes[3 * total + i]));
      seconds[i] = families.start_s + ticks * families.unit_s;
    }
    return seconds.subarray(i - count, i);
  });
  return seconds;
}

function drawStack(stack, samples) {
  const chart = new Chart(byId("family-stack"));
  if (!stack) return;
  const { length, start_s, rate_hz, stations } = stack;
  chart.axes([start_s, start_s + length / rate_hz], [stations.length - 0.4, -0.6], {
    title: "Stack: vertical in grey, horizontal in blue, predicted P and S in orange",
    xLabel: "Time after the origin (s)", yTicks: stations.map((name, row) => [row, name]),
  });
  chart.clipped(() => stations.forEach((_, row) => {
    ["#9aa3ad", BLUE].forEach((color, component) => {
      const first = stack.offset + (2 * row + component) * length;
      const points = Array.from(samples.subarray(first, first + length), (value, i) => [chart.x(start_s + i / rate_hz), chart.y(row - value / 135)]);
      chart.line(points, color);
    });
    for (const seconds of [stack.p_s[row], stack.s_s[row]]) {
      chart.line([-0.45, 0.45].map((side) => [chart.x(seconds), chart.y(row + side)]), ORANGE, 1.5);
    }
  }));
}

function drawRecurrence(times, step) {
  const chart = new Chart(byId("family-recurrence"));
  if (times.length < 2) return;
  const logs = times.subarray(1).map((time, i) => Math.log10(Math.max(1, time - times[i])));
  const xs = padded(extent(times), 60), ys = padded(extent(logs), 1.5);
  const yTicks = INTERVAL_TICKS.map(([s, label]) => [Math.log10(s), label]).filter(([y]) => y > ys[0] && y < ys[1]);
  const title = `Time since the event before${step > 1 ? `, of 1 event in ${step}` : ""}`;
  chart.axes(xs, ys, { title, xLabel: "UTC", xTicks: timeTicks(xs, chart.width / 90), yTicks });
  logs.forEach((log, i) => {
    const x = chart.x(times[i + 1]), y = chart.y(log);
    chart.box(x - 1.5, y - 1.5, x + 1.5, y + 1.5, BLUE, 0.6);
  });
}

function drawHistogram(counts, threshold) {
  const chart = new Chart(byId("family-histogram"));
  if (!counts) return;
  const ys = [0, 1.1 * Math.max(...counts)], yTicks = numberTicks(ys, 4).filter(([count]) => count % 1 === 0);
  chart.axes([0, 1], ys, { title: `Events; dashed: the median threshold, ${threshold.toFixed(2)}`, xLabel: "Mean correlation", yTicks });
  counts.forEach((count, k) => chart.box(chart.x(k / counts.length), chart.y(count), chart.x((k + 1) / counts.length) - 1, chart.bottom, BLUE));
  chart.line([[chart.x(threshold), chart.top], [chart.x(threshold), chart.bottom]], INK, 1.5, [5, 4]);
}

function setUpFamilies(data, samples) {
  if (!data.families) return { draw() {}, open() {} };
  const { columns, times, step, histograms, thresholds } = data.families;
  const table = byId("family-table"), stacks = new Map(data.stacks.map((stack) => [stack.family, stack]));
  const rows = [];
  let sortKey = "detections", direction = -1, opened = -1;

  function draw() {
    const kept = columns.status[opened] === "kept";
    const verdict = kept ? [columns.kind[opened], columns.kind_reason[opened]].filter(Boolean).join("; ") : columns.status[opened];
    byId("family-name").textContent = opened < 0 ? "" : [columns.family[opened], verdict].filter(Boolean).join(": ");
    byId("family-detail").hidden = !kept;
    if (!kept) return;
    drawStack(stacks.get(columns.family[opened]), samples);
    drawRecurrence(times[opened], step);
    drawHistogram(histograms[opened], thresholds[opened]);
  }

  function open(number) {
    rows[opened]?.classList.remove("open");
    opened = number;
    rows[opened]?.classList.add("open");
    draw();
  }

  function rowOf(number) {
    if (!rows[number]) {
      rows[number] = Object.assign(document.createElement("tr"), {
        tabIndex: 0, onclick: () => open(number), onkeydown: (event) => event.key === "Enter" && open(number),
      });
      for (const [key, , digits] of FAMILY_COLUMNS) {
        const value = columns[key][number];
        element("td", digits === undefined ? value : value?.toFixed(digits) ?? "", rows[number]);
      }
    }
    return rows[number];
  }

  function list() {
    const words = byId("family-search").value.toLowerCase(), values = columns[sortKey];
    const shown = [...columns.family.keys()]
      .filter((n) => byId("family-rejected").checked || columns.status[n] === "kept")
      .filter((n) => `${columns.family[n]} ${columns.kind[n]} ${columns.status[n]}`.toLowerCase().includes(words))
      .sort((a, b) => (values[a] === null) - (values[b] === null) || direction * ((values[a] > values[b]) - (values[a] < values[b])));
    table.tBodies[0].replaceChildren(...shown.map(rowOf));
    FAMILY_COLUMNS.forEach(([key], k) => {
      headings.cells[k].setAttribute("aria-sort", key !== sortKey ? "none" : direction > 0 ? "ascending" : "descending");
    });
    return shown;
  }

  const headings = element("tr", "", table.tHead);
  for (const [key, label] of FAMILY_COLUMNS) {
    element("button", label, element("th", "", headings)).onclick = () => {
      [sortKey, direction] = [key, key === sortKey ? -direction : 1];
      list();
    };
  }
  byId("family-rejected").checked = !columns.status.includes("kept");
  byId("family-search").oninput = byId("family-rejected").onchange = list;
  open(list()[0] ?? -1);
  return {
    draw,
    open(name) {
      open(columns.family.indexOf(name));
      byId("families").scrollIntoView();
    },
  };
}
