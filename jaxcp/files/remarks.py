"""What some columns say of the values in another: non-detects, limits and historic peaks."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher

from jaxcp.files.cells import is_number, name_key
from jaxcp.files.column import Column, time_role

UNDETECTED = re.compile(
    r"\*?(<[a-z .]*|no[nt][- ]?detect(ed)?|undetected|b[dq]l|(present )?below .*limit)", re.I
)
_REMARKS = re.compile(r"remark|rmk|flag|qual|cond|detect|censor|code|comment|note|status", re.I)
_LIMIT = re.compile(r"limit|(^|[\W_])(m?dl|lo[dq]|rl)$", re.I)


class Beside:
    """A table's columns of `limits`, of USGS `peak_codes`, and of marks for non-detects."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.limits = [c for c in columns if _LIMIT.search(c.name) and c.holds_numbers]
        self.peak_codes = [c for c in columns if name_key(c.name) == "peakcd"]
        self._places = {column: j for j, column in enumerate(columns)}
        texts = (c for c in columns if not (c.holds_numbers or c.holds_dates or c.is_identifier))
        self._marks = [c for c in texts if any(map(UNDETECTED.fullmatch, c.distinct[1]))]

    def remarks_on(self, column: Column) -> list[Column]:
        """The columns of text that mark non-detects, and are more like this one than any other."""
        marking = (remarks for remarks in self._marks if _only_remarks(remarks, column))
        return [remarks for remarks in marking if self._subject(remarks, column) is column]

    def _subject(self, remarks: Column, column: Column) -> Column | None:
        def likeness(other: Column) -> tuple[float, float]:
            shared = SequenceMatcher(None, remarks.name.lower(), other.name.lower())
            apart = self._places[other] - self._places[remarks]
            return shared.find_longest_match().size // 2, -abs(apart - 0.1)

        measured = (c for c in self._places if c is column or c not in self.limits)
        measured = (c for c in measured if c.holds_numbers and not time_role(c.name))
        return max((c for c in measured if not c.is_identifier), key=likeness, default=None)


def _only_remarks(remarks: Column, column: Column) -> bool:
    """Whether `remarks` is not itself a substance, which is seldom or never detected."""
    if "<" in remarks.distinct[1] or _REMARKS.search(remarks.name):
        return True
    lacking = column.blanks[remarks.each(UNDETECTED.fullmatch)].all()
    return lacking and not any(map(is_number, remarks.distinct[1]))
