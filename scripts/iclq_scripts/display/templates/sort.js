for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => {
    const body = header.closest("table").tBodies[0];
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const number = (cell) => Number((cell.dataset.value ?? cell.textContent.replace(/[,%]/g, "")).replace(/^inf$/, "Infinity"));
    const compare = (a, b) => {
      const [x, y] = [number(a), number(b)];
      if (isNaN(x) !== isNaN(y)) return isNaN(x) ? 1 : -1; // empty cells stay last
      if (!isNaN(x)) return sign * ((x > y) - (x < y));
      return sign * a.textContent.localeCompare(b.textContent, "en", { numeric: true });
    };
    const column = header.cellIndex;
    body.append(...[...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column])));
  });
}
