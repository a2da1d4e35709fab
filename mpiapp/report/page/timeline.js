// One time axis for the rates of events, slow slip and the stations at work.

const LANE_PIXELS = 96;
const BIN_STEPS_S = [1, 10, 60, 300, 600, 1800, 3600, 21600, DAY_S, 7 * DAY_S, 30 * DAY_S, 365 * DAY_S];

function durationName(seconds) {
  const [unit, size] = [["day", DAY_S], ["hour", 3600], ["minute", 60], ["second", 1]].find(([, s]) => seconds >= s);
  return seconds === size ? unit : `${seconds / size} ${unit}s`;
}

// A lane gives its title, the top of its axis and its bars, as [start, end, height], for a span of time.
function rateLane(label, color, seconds, weightAt, finestBin = 1) {
  return (span, pixels) => {
    const bin = BIN_STEPS_S.find((step) => step >= finestBin && (span[1] - span[0]) / step < pixels / 3) || BIN_STEPS_S.at(-1);
    const first = Math.floor(span[0] / bin), counts = new Float64Array(Math.ceil(span[1] / bin) - first + 1);
    for (let i = 0; i < seconds.length; i++) {
      const k = Math.floor(seconds[i] / bin) - first;
      if (k >= 0 && k < counts.length) counts[k] += weightAt(i);
    }
    const bars = Array.from(counts, (count, k) => [(first + k) * bin, (first + k + 1) * bin, count]);
    return { title: `${label} per ${durationName(bin)}`, color, bars };
  };
}

function slipSpans(layer) {
  return layer.seconds.map((middle, i) => {
    const half = Math.max(1, layer.duration_days[i]) * DAY_S / 2;
    return [middle - half, middle + half, layer.magnitude[i] ?? 1];
  });
}

function setUpTimeline(data, lfeSeconds) {
  const lanes = [], seismic = [], others = [];
  if (lfeSeconds.length) {
    const { times, columns, step } = data.families;
    for (const [title, color, quakes] of [["LFEs", BLUE, false], ["Earthquakes in families", ORANGE, true]]) {
      const parts = times.filter((_, row) => (columns.kind[row] === "earthquake") === quakes);
      const seconds = new Float64Array(parts.reduce((count, part) => count + part.length, 0));
      parts.reduce((at, part) => (seconds.set(part, at), at + part.length), 0);
      if (seconds.length) lanes.push(rateLane(title, color, seconds, () => step));
    }
    seismic.push(lfeSeconds);
  } else if (data.brought) {
    const { seconds, counts, bin_s } = data.brought;
    lanes.push(rateLane("LFEs", BLUE, seconds, (i) => counts[i], bin_s));
    seismic.push(seconds);
  }
  for (const name of ["source_parameters", "tremors", "vlf_events", "earthquakes", "repeaters", "slow_slip"]) {
    const layer = data.layers.find((candidate) => candidate.name === name);
    if (layer && name === "slow_slip") {
      const bars = slipSpans(layer);
      lanes.push(() => ({ title: "Slow slip, Mw", color: layer.color, bars }));
      others.push(bars.flatMap((bar) => bar.slice(0, 2)));
    } else if (layer) {
      lanes.push(rateLane(layer.label, layer.color, layer.seconds, () => layer.step));
      seismic.push(layer.seconds);
    }
  }
  if (data.working) {
    const { seconds, stations } = data.working;
    const bars = seconds.slice(1).map((end, i) => [seconds[i], end, stations[i]]);
    lanes.push(() => ({ title: "Stations with data", color: "#aab4be", bars }));
    others.push([bars[0][0], bars.at(-1)[1]]);
  }
  if (!lanes.length) {
    hideSection("when");
    return () => {};
  }
  const canvas = byId("timeline"), everything = padded(extent(...seismic, ...others), 60, 0.02);
  const events = seismic.length ? padded(extent(...seismic), 60, 0.02) : everything;
  let span = events, chart;
  canvas.style.height = `${lanes.length * LANE_PIXELS + 26}px`;
  byId("time-events").hidden = !seismic.length;

  function draw() {
    chart = new Chart(canvas);
    const ticks = timeTicks(span, chart.width / 100);
    lanes.forEach((lane, row) => {
      const { title, color, bars } = lane(span, chart.width);
      const shown = bars.filter(([start, end, height]) => height && end > span[0] && start < span[1]);
      const top = extent([1], shown.map((bar) => bar[2]))[1];
      Object.assign(chart, { top: row * LANE_PIXELS + 26, bottom: (row + 1) * LANE_PIXELS });
      const xTicks = row === lanes.length - 1 ? ticks : ticks.map(([value]) => [value, ""]);
      chart.axes(span, [0, top], { title, xTicks, yTicks: [[0, "0"], [top, top.toLocaleString("en")]] });
      chart.clipped(() => shown.forEach(([start, end, height]) => {
        const left = Math.max(chart.left, Math.floor(chart.x(start))), right = Math.min(chart.right, Math.ceil(chart.x(end)));
        chart.box(left, chart.y(height), Math.max(right, left + 2), chart.bottom, color);
      }));
    });
    byId("time-shown").value = `${isoTime(span[0])} to ${isoTime(span[1])} UTC`;
  }

  function show(wanted) {
    span = padded([Math.max(wanted[0], everything[0]), Math.min(wanted[1], everything[1])], 20, 0);
    draw();
  }

  onDrag(canvas, (from, to) => {
    draw();
    chart.box(from[0], 0, to[0], chart.bottom, BLUE, 0.15);
  }, (from, to) => show(Math.abs(from[0] - to[0]) < 4 ? span : extent([chart.valueAt(from[0]), chart.valueAt(to[0])])));
  byId("time-in").onclick = () => show(zoomed(span, 0.4));
  byId("time-out").onclick = () => show(zoomed(span, 2.5));
  byId("time-events").onclick = () => show(events);
  byId("time-all").onclick = () => show(everything);
  return draw;
}
