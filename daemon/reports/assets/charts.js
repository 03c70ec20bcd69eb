"use strict";

// Draws the figure whose JSON a <figure class="chart"> holds, or redraws it from newer JSON.
async function drawChart(holder, json = holder.querySelector("script").textContent) {
  const { data, layout } = JSON.parse(json);
  const plot = holder.querySelector(".plot") ?? holder.appendChild(document.createElement("div"));
  plot.classList.add("plot");
  holder.style.height = `${layout.height}px`;
  await Plotly.react(plot, data, layout, {
    responsive: true,
    displayModeBar: false,
    scrollZoom: layout.dragmode === "pan",
  });
  holder.dataset.drawn = "yes";
}
