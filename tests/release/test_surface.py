"""Programs written against a release keep working. Add to the surface; never edit a pinned file."""

import json
from pathlib import Path

import pytest
from release import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
# Better defaults. The released value of each can still be asked for by name.
NEW_DEFAULTS = {
    ("jaxcp.Model", "errors", "default"): "'auto'",
    ("jaxcp.fmax_test", "dependence", "default"): "None",
}


def breaks(pinned, present, path=()):
    """Whatever is gone or different, and any new argument that old calls would lack."""
    pinned = NEW_DEFAULTS.get(path, pinned)
    if not isinstance(pinned, dict):
        return [] if pinned == present else [f"{path} was {pinned!r}, is {present!r}"]
    found = [f"{(*path, key)} is gone" for key in pinned if key not in present]
    for key, value in present.items():
        if key in pinned:
            found += breaks(pinned[key], value, (*path, key))
        elif isinstance(value, dict) and value.get("default") == "required":
            found.append(f"{(*path, key)} is new and required")
    return found


@pytest.mark.parametrize("part", surface.PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_surface_is_intact(release, part):
    pinned = json.loads(release.read_text("utf-8"))[part]
    assert pinned
    assert breaks(pinned, surface.PARTS[part]()) == []


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda y, a=1, *, b=2, c=3: 0, False),
        (lambda y, a=1: 0, True),
        (lambda y, a=2, *, b=2: 0, True),
        (lambda y, c=0, a=1, *, b=2: 0, True),
        (lambda y, a=1, *, b=2, c: 0, True),
    ],
    ids=["new keyword", "lost keyword", "other default", "other place", "new requirement"],
)
def test_what_counts_as_a_break(later, broken):
    released = surface.arguments(lambda y, a=1, *, b=2: 0)
    assert bool(breaks(released, surface.arguments(later))) == broken
