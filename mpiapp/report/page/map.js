// The map and the cross-section through it.

const KM_PER_DEGREE = 111.195;
// Corners, radius in pixels, and whether the marker is filled.
const MARKERS = {
  stations: [3, 6, false], geodesy_stations: [4, 4, false], slow_slip: [24, 12, false], moment_tensors: [4, 9, false],
  vlf_events: [4, 6, true], repeaters: [24, 7, false],
};
const GLYPHS = { stations: "▽", geodesy_stations: "◇", slow_slip: "◯", moment_tensors: "◇", vlf_events: "◆", repeaters: "○" };

function drawMarker(pen, layer, x, y) {
  const [corners, radius, filled] = MARKERS[layer.name] || [10, layer.count > 500 ? 2 : 4, true];
  pen.beginPath();
  for (let k = 0; k < corners; k++) {
    const angle = 2 * Math.PI * k / corners;
    pen.lineTo(x + radius * Math.sin(angle), y + radius * Math.cos(angle));
  }
  pen.closePath();
  Object.assign(pen, { fillStyle: layer.color, strokeStyle: layer.color, lineWidth: 1.4, globalAlpha: 0.8 });
  if (filled) pen.fill(); else pen.stroke();
  pen.globalAlpha = 1;
}

function describePoint({ layer, i }) {
  return [
    `${layer.label}${layer.names ? `: ${layer.names[i]}` : ""}`,
    layer.seconds && isoTime(layer.seconds[i]),
    layer.depth_km?.[i] != null && `depth ${layer.depth_km[i]} km`,
    layer.magnitude?.[i] != null && `magnitude ${layer.magnitude[i]}`,
  ].filter(Boolean).join("\n");
}

// The direction in which the events spread most.
function longAxisDegrees(layers, squeeze) {
  const points = layers.flatMap((layer) => layer.latitude.map((north, i) => [layer.longitude[i] * squeeze, north]));
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const east = mean((p) => p[0]), north = mean((p) => p[1]);
  const across = mean((p) => (p[0] - east) * (p[1] - north));
  const along = mean((p) => (p[1] - north) ** 2 - (p[0] - east) ** 2);
  return Math.round(Math.atan2(2 * across, along) * 90 / Math.PI + 180) % 180;
}

function drawCoastsAndScale(map, coasts, kmPerPixel) {
  const widthKm = map.width * kmPerPixel, decade = 10 ** Math.floor(Math.log10(widthKm / 4));
  // On a map under 10 km wide, a coast that is 1 km out would mislead.
  for (const line of widthKm < 10 ? [] : coasts) map.line(line.map(([east, north]) => [map.x(east), map.y(north)]), "#7C8B96");
  const km = decade * [5, 2, 1].find((step) => step * decade <= widthKm / 4), x = map.left + 12, y = map.bottom - 10;
  map.line([[x, y], [x + km / kmPerPixel, y]], QUIET, 2);
  map.text(`${+km.toPrecision(1)} km`, x + km / kmPerPixel / 2, y - 10);
}

function setUpMap(layers, coasts, openFamily) {
  if (!layers.length) {
    hideSection("where");
    return () => {};
  }
  const longitudes = padded(extent(...layers.map((layer) => layer.longitude)), 0.05, 0.08);
  const latitudes = padded(extent(...layers.map((layer) => layer.latitude)), 0.05, 0.08);
  const home = [longitudes, latitudes].map(([low, high]) => (low + high) / 2);
  const squeeze = Math.cos(home[1] * Math.PI / 180);
  const marks = { map: [], section: [] };
  let centre = home, zoom = 1, degreesPerPixel;

  function drawPoints(chart, canvas, points, place) {
    marks[canvas] = points.map((point) => ({ ...point, at: place(point) }));
    chart.clipped(() => marks[canvas].forEach(({ layer, at }) => drawMarker(chart.pen, layer, ...at)));
  }

  function draw(middle = centre) {
    const map = new Chart(byId("map")), azimuth = byId("azimuth").value * Math.PI / 180;
    degreesPerPixel = Math.max((longitudes[1] - longitudes[0]) * squeeze / map.width, (latitudes[1] - latitudes[0]) / map.height) / zoom;
    const xs = [-0.5, 0.5].map((side) => middle[0] + side * map.width * degreesPerPixel / squeeze);
    const ys = [-0.5, 0.5].map((side) => middle[1] + side * map.height * degreesPerPixel);
    const xTicks = numberTicks(xs, map.width / 70, (east) => east - 360 * Math.round(east / 360.001));
    map.axes(xs, ys, { title: "Latitude (°)", xLabel: "Longitude (°)", xTicks });
    const points = layers.filter((layer) => !layer.hidden)
      .flatMap((layer) => layer.latitude.map((north, i) => ({ layer, i, north, east: layer.longitude[i] })))
      .filter(({ east, north }) => east >= xs[0] && east <= xs[1] && north >= ys[0] && north <= ys[1]);
    const ends = [-2000, 2000].map((far) => [map.x(middle[0]) + far * Math.sin(azimuth), map.y(middle[1]) - far * Math.cos(azimuth)]);
    map.clipped(() => drawCoastsAndScale(map, coasts, KM_PER_DEGREE * degreesPerPixel));
    map.clipped(() => map.line(ends, QUIET, 1, [5, 5]));
    drawPoints(map, "map", points, ({ east, north }) => [map.x(east), map.y(north)]);

    const deep = points.filter(({ layer, i }) => layer.depth_km?.[i] != null);
    const alongKm = ({ east, north }) => KM_PER_DEGREE * ((east - middle[0]) * squeeze * Math.sin(azimuth) + (north - middle[1]) * Math.cos(azimuth));
    const depthKm = ({ layer, i }) => layer.depth_km[i];
    const section = new Chart(byId("section"));
    byId("azimuth-shown").value = `N${byId("azimuth").value}°E`;
    section.axes(padded(extent([0], deep.map(alongKm)), 2), padded(extent([0], deep.map(depthKm)), 2).reverse(), {
      title: deep.length ? "Depth (km)" : "Nothing on the map has a depth", xLabel: `Distance towards ${byId("azimuth-shown").value} (km)`,
    });
    drawPoints(section, "section", deep, (point) => [section.x(alongKm(point)), section.y(depthKm(point))]);
  }

  const nearest = (canvas, x, y) => marks[canvas].findLast(({ at }) => Math.hypot(at[0] - x, at[1] - y) < 7);
  const dragged = (from, to) => [centre[0] - (to[0] - from[0]) * degreesPerPixel / squeeze, centre[1] + (to[1] - from[1]) * degreesPerPixel];
  onDrag(byId("map"), (from, to) => draw(dragged(from, to)), (from, to) => {
    const mark = from[0] === to[0] && from[1] === to[1] && nearest("map", ...to);
    if (mark && mark.layer.name === "lfe_families") openFamily(mark.layer.names[mark.i]);
    centre = dragged(from, to);
  });
  for (const canvas of ["map", "section"]) {
    byId(canvas).onmousemove = (event) => {
      const mark = nearest(canvas, event.offsetX, event.offsetY);
      showTip(event, mark && describePoint(mark));
    };
    byId(canvas).onmouseleave = (event) => showTip(event, "");
  }
  for (const layer of layers) {
    const label = element("label", "", byId("legend")), box = element("input", "", label);
    Object.assign(box, { type: "checkbox", checked: true, onchange: () => { layer.hidden = !box.checked; draw(); } });
    element("span", ` ${GLYPHS[layer.name] || "●"} `, label).style.color = layer.color;
    label.append(`${layer.label} (${layer.count.toLocaleString("en")}${layer.step > 1 ? `, 1 in ${layer.step} drawn` : ""})`);
  }
  const events = layers.filter((layer) => !["stations", "geodesy_stations", "slow_slip"].includes(layer.name));
  byId("azimuth").value = longAxisDegrees(events.length ? events : layers, squeeze);
  byId("azimuth").oninput = () => draw();
  byId("map-in").onclick = () => { zoom *= 1.6; draw(); };
  byId("map-out").onclick = () => { zoom /= 1.6; draw(); };
  byId("map-all").onclick = () => { [zoom, centre] = [1, home]; draw(); };
  return () => draw();
}
