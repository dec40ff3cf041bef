// Sorts and filters the table of units. A cell's value is its data-value; NaN goes last.
(() => {
  const table = document.getElementById("units"), body = table.tBodies[0];
  const rows = [...body.rows], heads = [...table.tHead.rows[0].cells];
  const filters = [...table.tHead.querySelectorAll("input, select")];
  const valueOf = (row, column) => {
    const text = row.cells[column].dataset.value;
    return "text" in heads[column].dataset ? text : parseFloat(text);
  };

  heads.forEach((head, column) => head.querySelector("button")?.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    body.append(...[...rows].sort((first, second) => {
      const a = valueOf(first, column), b = valueOf(second, column);
      return (a !== a) - (b !== b) || sign * ((a > b) - (a < b));
    }));
  }));

  const passes = (row, filter) => {
    const value = valueOf(row, filter.closest("td").cellIndex), limit = filter.value;
    if (limit === "") return true;
    if (filter.name === "least") return value >= +limit;
    return filter.name === "most" ? value <= +limit : value === limit;
  };
  const refresh = () => {
    rows.forEach(row => { row.hidden = !filters.every(filter => passes(row, filter)); });
    const shown = rows.filter(row => !row.hidden).length;
    table.caption.textContent = `${shown} of ${rows.length} units`;
  };
  table.tHead.addEventListener("input", refresh);

  // A link to a neighbour must reach it even if it is filtered out.
  body.addEventListener("click", event => {
    const link = event.target.closest("a");
    if (link) document.getElementById(link.hash.slice(1)).hidden = false;
  });
  refresh();
})();
