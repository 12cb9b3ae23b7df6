"use strict";
const { charts, voltages } = JSON.parse(document.getElementById("data").textContent);
const element = (name) => document.getElementById(name + "-chart");
const config = {
  responsive: true,
  displaylogo: false,
  doubleClick: "reset",
  toImageButtonOptions: { format: "svg", filename: "feederguard" },
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

// One line of one port, from the codes of `packed_voltages`. Off the scale is infinite.
function unpack(line, position) {
  const { top, below, above } = voltages.codes;
  const [low, high] = voltages.ranges[position];
  const bytes = atob(voltages.lines[line]);
  return voltages.x.map((_, point) => {
    const at = 2 * (position * voltages.x.length + point);
    const code = bytes.charCodeAt(at) + 256 * bytes.charCodeAt(at + 1);
    if (code <= top) return low + ((high - low) * code) / top;
    return code === below ? -Infinity : code === above ? Infinity : NaN;
  });
}

// The points of a trace for another port, by the role that `voltage_chart` gave it.
function points(trace, position) {
  const { role, line, low, high } = trace.meta;
  const [bottom, top] = voltages.ranges[position];
  const x = voltages.x;
  const clip = (value) => Math.min(Math.max(value, bottom), top);
  if (role === "axis") return {};
  if (role === "interval") {
    const edges = [unpack(low, position), unpack(high, position)];
    const outline = { x: [], y: [] };
    let stretch = [];
    for (let point = 0; point <= x.length; point++) {
      if (point < x.length && !Number.isNaN(edges[0][point])) {
        stretch.push(point);
      } else if (stretch.length) {
        const back = [...stretch].reverse();
        outline.x.push(...stretch.map((i) => x[i]), ...back.map((i) => x[i]), null);
        outline.y.push(...stretch.map((i) => clip(edges[0][i])));
        outline.y.push(...back.map((i) => clip(edges[1][i])), null);
        stretch = [];
      }
    }
    return outline;
  }
  const values = unpack(line, position);
  const shown = (point) => Number.isFinite(values[point]);
  if (role === "line") return { y: values.map((value, point) => (shown(point) ? value : null)) };
  const chosen = [...values.keys()].filter((i) =>
    role === "lone" ? shown(i) && !shown(i - 1) && !shown(i + 1) : Math.abs(values[i]) === Infinity,
  );
  const marks = { x: chosen.map((i) => x[i]), y: chosen.map((i) => clip(values[i])) };
  if (role === "lone") return marks;
  const symbol = chosen.map((i) => (values[i] > 0 ? "triangle-up" : "triangle-down"));
  return { ...marks, marker: { ...trace.marker, symbol } };
}

// Drawn anew, so that a double click returns to this port's axis. The reader's zoom in time stays.
async function showPort(position) {
  const chart = element("voltage");
  const zoom = [...chart.layout.xaxis.range];
  // Plotly's legend passes over empty traces, so marks take their visibility from their line.
  const lineOf = (trace) => chart.data.find(({ meta }) => meta.line === trace.meta.line);
  const data = chart.data.map((trace) => ({
    ...trace,
    ...points(trace, position),
    visible: (trace.meta.line === undefined ? trace : lineOf(trace)).visible,
  }));
  const layout = structuredClone(charts.voltage.layout);
  layout.yaxis.range = [...voltages.ranges[position]];
  layout.yaxis.title.text = voltages.titles[position];
  if (layout.yaxis2) layout.yaxis2.range = layout.yaxis.range.map((pu) => pu * voltages.bases[position]);
  await Plotly.newPlot(chart, data, layout, config);
  await Plotly.relayout(chart, { "xaxis.range": zoom });
}

function showMethod(method) {
  for (const chart of [element("feeder"), element("suspects"), element("inverters")].filter(Boolean)) {
    const visible = chart.data.map((trace) => !trace.meta || trace.meta.method === method);
    Plotly.restyle(chart, { visible });
  }
  for (const name of document.querySelectorAll(".accuser")) name.replaceChildren(method);
}

async function start() {
  for (const [name, { data, layout }] of Object.entries(charts)) {
    await Plotly.newPlot(element(name), data, structuredClone(layout), config);
  }
  for (const button of document.querySelectorAll(".tools button")) {
    const name = button.dataset.chart;
    const options = { format: "svg", filename: name, width: null, height: null };
    button.addEventListener("click", () => Plotly.downloadImage(element(name), options));
  }
  if (voltages) {
    const picker = document.getElementById("bus");
    picker.addEventListener("change", () => showPort(Number(picker.value)));
    document.getElementById("method")?.addEventListener("change", (e) => showMethod(e.target.value));
    element("feeder").on("plotly_click", ({ points: [point] }) => {
      const position = voltages.buses.indexOf(point.customdata);
      if (position < 0) return;
      picker.value = position;
      showPort(position);
      document.getElementById("voltage").scrollIntoView({ behavior: "smooth" });
    });
  }
  document.body.dataset.drawn = "yes";
}

start();
