"use strict";

// Plotly's own tool bar has a button that uploads the chart, so it stays off.
const CHART_CONFIG = { displayModeBar: false, showSendToCloud: false, showTips: false };

const chartResizer = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (target.layout && target.clientWidth) Plotly.Plots.resize(target);
  }
});

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function furnish(card) {
  const plot = element("div", "plot");
  const save = element("button", "save", "Save SVG");
  save.addEventListener("click", () =>
    Plotly.downloadImage(plot, {
      format: "svg",
      filename: card.dataset.name,
      width: plot.clientWidth,
      height: plot.clientHeight,
    }),
  );
  card.append(plot, element("figcaption", ""), save);
  chartResizer.observe(plot);
  return plot;
}

// Draws a chart in a <figure data-name>, or updates it and keeps the reader's zoom.
function drawChart(card, chart) {
  const plot = card.querySelector(".plot") ?? furnish(card);
  card.querySelector("figcaption").textContent = chart.layout.meta?.note ?? "";
  card.classList.toggle("large", Boolean(chart.layout.meta?.large));
  if (chart.layout.height) plot.style.height = `${chart.layout.height}px`;
  const layout = { ...chart.layout, width: undefined, autosize: true, uirevision: "kept" };
  return Plotly.react(plot, chart.data, layout, CHART_CONFIG);
}
