"""Markdown tables, printed and optionally written into the docs."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"


def markdown(table: pd.DataFrame) -> str:
    """A table of text, with its index as the first column."""
    rows = [[str(table.index.name or ""), *map(str, table.columns)]]
    rows += [["---"] * len(rows[0])]
    rows += [[str(label), *row.fillna("").astype(str)] for label, row in table.iterrows()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def pivot(cells: dict[tuple[str, str], str], corner: str = "") -> pd.DataFrame:
    """Cells by (row, column), in the order that they first appear."""
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*cells, strict=True))
    values = [[cells.get((row, column), "") for column in columns] for row in rows]
    return pd.DataFrame(values, pd.Index(rows, name=corner), columns)


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print `text`, and with `write` put it between the markers for `name` in a page."""
    print(f"\n## {name}\n\n{text}", flush=True)
    if not write:
        return
    path, start, end = DOCS / page, f"<!-- {name} -->\n", f"<!-- end {name} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    content, found = pattern.subn(lambda _: f"{start}{text}\n{end}", path.read_text("utf-8"))
    if not found:
        raise ValueError(f"{path} has no markers for {name}")
    path.write_text(content, "utf-8")
