"""Count the kernel launches and the waits for the host in the text of a program for a GPU."""

import re
from typing import NamedTuple

# Instructions that only name or point at memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(")


class Counts(NamedTuple):
    """A loop whose count is data is a wait, as is a branch. Its body is counted once."""

    launches: int
    waits: int


def count(text: str) -> Counts:
    """Those of one run of the program."""
    pattern = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
    bodies = {"ENTRY" if entry else name: body for entry, name, body in pattern.findall(text)}

    def of(name: str) -> Counts:
        launches = waits = 0
        for line in bodies[name].splitlines():
            if not (match := _INSTRUCTION.match(line)) or match[1] in _FREE:
                continue
            if match[1] not in ("while", "conditional", "call"):
                launches += not match[1].endswith("-done")
                continue
            inner = [of(name) for name in re.findall(r"%([\w.-]+)", _attributes(line))]
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            steps = int(known[1]) if known else 1
            inner = inner[-1:] if known else inner  # the condition of a counted loop is not run
            launches += steps * sum(part.launches for part in inner)
            waits += steps * sum(part.waits for part in inner) + (match[1] != "call" and not known)
        return Counts(launches, waits)

    return of("ENTRY")


def _attributes(line: str) -> str:
    """Those that name the computations which an instruction runs."""
    names = r"(?:condition|body|to_apply|\w+_computation)=%[\w.-]+|branch_computations=\{.*?\}"
    return " ".join(re.findall(names, line))
