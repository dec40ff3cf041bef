// Opens a unit: single spikes under their mean on its largest channels, and its row's panels.
(() => {
  const {points, ms, units} = JSON.parse(document.getElementById("spikes").textContent);
  const view = document.getElementById("view"), table = document.getElementById("units");
  const figure = (picture, caption, kind = "") =>
    `<figure class="${kind}"><figcaption>${caption}</figcaption>${picture}</figure>`;

  const spikesOn = ({colour, channels}, values, column) => {
    const width = channels.length, paths = [];
    for (let start = 0; start < values.length; start += points * width) {
      const steps = Array.from({length: points}, (_, t) =>
        `${(248 * t / (points - 1)).toFixed(1)} ${130 - 1.2 * values[start + t * width + column]}`);
      const look = start ? 'class="spike" stroke="#0004"' : `stroke="${colour}" stroke-width="3"`;
      paths.unshift(`<path d="M${steps.join("L")}" fill="none" ${look}/>`);
    }
    const picture = `<svg width="248" height="260" role="img">${paths.join("")}</svg>`;
    return figure(picture, `channel ${channels[column]}: ${paths.length - 1} spikes, ${ms} ms`);
  };

  table.tBodies[0].addEventListener("click", ({target}) => {
    if (!target.matches(".open")) return;
    const unit = units[+target.textContent], row = target.closest("tr"), heads = table.rows[0].cells;
    const values = Int8Array.from(atob(unit.waves), letter => letter.charCodeAt(0));
    const panels = [...row.cells].filter(cell => cell.querySelector("svg"));
    const verdict = [...row.querySelectorAll("b, small")].map(part => part.innerHTML).filter(Boolean);
    view.lastChild.innerHTML = `<h2>Unit ${target.textContent}: ${verdict.join(", ")}</h2><div>` +
      unit.channels.map((_, column) => spikesOn(unit, values, column)).join("") + "</div>" +
      panels.map(cell => figure(cell.innerHTML, heads[cell.cellIndex].innerHTML, "panel")).join("");
    view.showModal();
  });
  view.addEventListener("click", ({target}) => target.closest("a") && view.close());
})();
