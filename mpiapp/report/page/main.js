// Unpack the embedded data and draw.

async function unpack(name) {
  const text = atob(byId(`payload-${name}`).textContent), packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

Promise.all(["data", "times", "samples"].map(unpack)).then(([json, times, samples]) => {
  const data = JSON.parse(new TextDecoder().decode(json));
  const lfeSeconds = data.families ? decodeTimes(data.families, times) : [];
  const families = setUpFamilies(data, new Int8Array(samples.buffer));
  const views = [setUpMap(data.layers, data.coasts, families.open), setUpTimeline(data, lfeSeconds), families.draw];
  const drawAll = () => views.forEach((draw) => draw());
  addEventListener("resize", drawAll);
  drawAll();
  document.body.dataset.ready = "true";
});
