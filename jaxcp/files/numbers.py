"""A column's cells to numbers."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxcp.files.cells import SKIP, is_gap, name_key, qualifiers, to_number
from jaxcp.files.codes import ends_abruptly, find_code
from jaxcp.files.column import Column
from jaxcp.files.remarks import UNDETECTED, Beside

SHARES = {"half": 0.5, "zero": 0.0, "limit": 1.0, "censor": 1.0}
_ALONE = Beside([])
_UNSYSTEMATIC, _LISTS = re.compile(r"[7O]"), ("peakcd", "codes", "flags")
_OFFER = (
    "pass --non-detects with half, zero or limit for its value, or censor to keep it as a limit"
)


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers and gaps.

    Attributes
    ----------
    na : frozenset
        The caller's codes for a gap, in lower case. "none" says that no other number is one.
    stated : frozenset
        The codes that the file itself gives.
    decimal, non_detects : str or None
        The caller's choices.
    columns, separator
        Evidence for a column that does not show its decimal mark itself.
    notes : list of str
        Gains what is assumed.
    censored : dict
        Gains the non-detects of each column that has some, by its name, if they are to be censored.
    """

    na: frozenset[str]
    decimal: str | None
    non_detects: str | None
    notes: list[str]
    stated: Set[float] = frozenset()
    columns: Sequence[Column] = ()
    separator: str | None = None
    censored: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def censors(self) -> bool:
        """Whether non-detects are kept as their limits, and marked."""
        return self.non_detects == "censor"

    @property
    def trusted(self) -> bool:
        """Whether the caller says that no other number is a code."""
        return "none" in self.na

    def is_code(self, cell: str) -> bool:
        """Whether this cell, as text or as a number, is known to stand for a gap."""
        named = cell.casefold() in self.na - {"none"}
        return named or to_number(cell, ".") in (*self._na_numbers, *self.stated)

    def only_codes(self, column: Column) -> bool:
        """Whether the column has nothing but codes for a gap."""
        return self.is_code(column.text(0)) and all(map(self.is_code, column.distinct[1]))

    def numbers(self, column: Column, beside: Beside = _ALONE, many: bool = False) -> np.ndarray:
        """The column as floats, with NaN at gaps. One of `many` may hold infinite values."""
        below = np.zeros(len(column.cells), bool)
        values, below = (column.cells.astype(float), below) if column.parsed else self._read(column)
        for named in self._na_numbers:
            values[(values == named) & ~below] = np.nan
        for stated in () if self.trusted else self.stated:
            if (gaps := values == stated).any():
                values[gaps] = np.nan
                self.notes.append(f"{stated:g} was read as a gap, as the file says")
        if not many:
            problem = "is infinite; correct it, or pass --na=CELL to make it a gap"
            column.refuse(np.isinf(values), problem)
        measured = values[~below] if below.any() else values
        if not self.trusted and (code := find_code(measured)) is not None:
            refuse_code(column, values == code)
        if not self.trusted and ends_abruptly(values):
            self.notes.append(
                f"column {column.name!r} has no negative value but {np.nanmin(values):g}, which "
                f"occurs {np.sum(values < 0)} times and was kept; if it marks a trace or a gap, "
                f"replace it or pass --na={np.nanmin(values):g}"
            )
        for codes in () if self.trusted else (c for c in beside.peak_codes if c is not column):
            if (marked := codes.each(_UNSYSTEMATIC.search) & ~np.isnan(values)).any():
                values[marked] = np.nan
                self.notes.append(
                    f"{marked.sum()} historic or opportunistic peaks (peak_cd 7 or O), from line "
                    f"{column.lines[marked][0]}, became gaps: they were recorded because they "
                    "were large, and would pass for a change; to keep them pass --na=none"
                )
        for remarks in beside.remarks_on(column):
            marked = remarks.each(UNDETECTED.fullmatch)
            if self.non_detects is None:
                remarks.refuse(marked, f"marks a non-detect in {column.name!r}; {_OFFER}")
            below |= marked
        return self._substituted(column, values, below, beside) if below.any() else values

    def _read(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """The values, and whether each is a limit that the true one lies below."""
        places, cells = column.distinct
        bare, flags = zip(*map(self._qualified, cells), strict=True)
        mark, flag = self.decimal or self._decimal_mark(column, bare), np.array(flags)[places]
        read = [to_number(cell, mark) if cell else np.nan for cell in bare]
        if None in read:
            odd = read.index(None)
            column.refuse(places == odd, _not_a_number(bare[odd], mark))
        if self.non_detects is None:
            column.refuse(flag == "<", f"is below a detection limit, and so no gap; {_OFFER}")
            column.refuse(flag == ">", "is above a limit; with --non-detects it takes that limit")
        if self.censors:
            column.refuse(
                flag == ">", "is above a limit, and only values below one can be censored"
            )
        if (flagged := (flag != "") & (flag != "<")).any():
            self.notes.append(
                f"flags were ignored on {flagged.sum()} numbers in column {column.name!r}, such as "
                f"{column.text(flagged.argmax())!r} on line {column.lines[flagged.argmax()]}"
            )
        return np.array(read, float)[places], flag == "<"

    def _qualified(self, cell: str) -> tuple[str, str]:
        """`qualifiers`, with no number for a gap or for a non-detect that gives no limit."""
        bare, flag = qualifiers(cell)
        if UNDETECTED.fullmatch(cell):
            return "", "<"
        if is_gap(cell) or (cell.casefold() in self.na and flag != "<"):
            return "", ""
        # ND may also mean "no data", so it takes the option to make it a non-detect.
        return ("", "<") if self.non_detects and cell.upper() in ("ND", "N.D.") else (bare, flag)

    def _substituted(
        self, column: Column, values: np.ndarray, below: np.ndarray, beside: Beside
    ) -> np.ndarray:
        share, lacking = SHARES[str(self.non_detects)], below & ~(values > 0)
        if share and lacking.any() and len(beside.limits) == 1:
            values[lacking] = self.numbers(beside.limits[0].take(lacking))
        problem = "is a non-detect with no limit; write it like <0.5, or pass --non-detects zero"
        column.refuse(below & np.isnan(values) & (share > 0), problem)
        if self.censors:
            self.censored[column.name] = below
            return values
        how = {0.5: "half their limit", 0.0: "zero", 1.0: "their limit"}[share]
        which = f"the non-detects in column {column.name!r} ({below.sum()})"
        self.notes.append(f"{which} were read as {how}")
        if share and len(np.unique(values[below])) > 1:
            self.notes.append(
                f"the detection limit of {column.name!r} varies from {values[below].min():g} to "
                f"{values[below].max():g}, which can itself pass for a change; "
                "pass --non-detects censor"
            )
        return np.where(below, np.nan_to_num(values) * share, values)

    @cached_property
    def _na_numbers(self) -> list[float]:
        readings = ([to_number(a, mark) for mark in (self.decimal or ".", *".,")] for a in self.na)
        return [value for each in readings for value in [v for v in each if v is not None][:1]]

    @cached_property
    def marks_in_file(self) -> set[str]:
        """The decimal marks that the file's numbers show; a list of codes such as "2,7" is none."""
        texts = [c for c in self.columns if not c.parsed and not name_key(c.name).endswith(_LISTS)]

        def shown(mark: str) -> bool:
            marked = (c for c in texts if mark in "".join(c.cells) and c.holds_numbers)
            return any(mark in _marks_shown(column.distinct[1]) for column in marked)

        return set(filter(shown, ".,"))

    def _decimal_mark(self, column: Column, cells: Sequence[str]) -> str:
        if shown := _marks_shown(cells):
            return max(".,", key=shown.count)
        doubtful = [cell for cell in cells if to_number(cell, ".") != to_number(cell, ",")]
        commas = any("," in cell for cell in doubtful)
        if not doubtful or (self.marks_in_file == {"."} and not (commas and self.separator == ";")):
            return "."
        if self.marks_in_file == {","} and commas:
            return ","
        if commas or self.marks_in_file or self.separator == ";":
            point, comma = (to_number(doubtful[0], mark) for mark in ".,")
            column.refuse(
                column.distinct[0] == cells.index(doubtful[0]),
                f"may be {point:g} or {comma:g}; pass --decimal . for the first or --decimal , "
                "for the second",
            )
        return "."


def refuse_code(column: Column, rows: np.ndarray) -> None:
    """Raise for a missing-value code that the caller has not named, if `rows` has any."""
    times = "once" if rows.sum() == 1 else f"{rows.sum()} times"
    remedy = "pass --na=CELL if it is, or --na=none if it is data"
    column.refuse(rows, f"occurs {times} and looks like a missing-value code; {remedy}")


def _marks_shown(cells: Sequence[str]) -> list[str]:
    """The decimal mark of each cell that can be read with only one."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    fits = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in marked)
    return [marks[0] for marks in fits if len(marks) == 1]


def _not_a_number(cell: str, mark: str) -> str:
    other = "," if mark == "." else "."
    if cell.startswith("="):
        return "is a formula with no stored value; open the workbook in a spreadsheet, and save it"
    if to_number(cell, other) is not None:
        return f"does not have the decimal mark {mark!r}; correct it, or pass --decimal {other}"
    undetected = ", or --non-detects if it is below a limit" * (cell.upper() in ("ND", "N.D."))
    return f"is not a number; correct it, or pass --na='CELL' if it marks a gap{undetected}{SKIP}"
