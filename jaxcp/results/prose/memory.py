"""What a result owes to the noise that it allowed for."""

from collections.abc import Sequence

from jaxcp.results.base import Section

WEIGHED, SHORT = "short, slow or long memory", "short memory"


def short_memory_says(figures: Sequence[tuple[str, str] | None]) -> list[Section]:
    """A sentence, if any of the `figures` is not None but a pair that gives opposite verdicts.

    The first of a pair is under short memory alone, and the second under the default noise.
    """
    if not (pairs := [pair for pair in figures if pair]):
        return []
    alone, weighed = (" and ".join(side) for side in zip(*pairs, strict=True))
    return [
        f"The verdict depends on the noise: short memory alone (errors='ar') gives {alone}, but "
        f"allowing for slow and long memory gives {weighed}."
    ]
