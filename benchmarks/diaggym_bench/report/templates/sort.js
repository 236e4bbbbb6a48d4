for (const heading of document.querySelectorAll("table.sortable th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const cell = (row) => row.cells[heading.cellIndex];
    const rows = [...body.rows];
    const numeric = rows.some((row) => "value" in cell(row).dataset);
    const before = heading.getAttribute("aria-sort");
    const ascending = before ? before === "descending" : !numeric;
    const sign = ascending ? 1 : -1;
    rows.sort((a, b) => {
      if (!numeric) return sign * cell(a).textContent.localeCompare(cell(b).textContent);
      const [first, second] = [a, b].map((row) => Number(cell(row).dataset.value));
      // A missing value goes last in either direction.
      return Number.isNaN(first) - Number.isNaN(second) || sign * (first - second) || 0;
    });
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    body.append(...rows);
  });
}
