from itertools import combinations

import pytest


def visible_texts(figure):
    texts = list(figure.texts)
    for ax in figure.axes:
        texts += [*ax.texts, ax.xaxis.label, ax.yaxis.label, ax.yaxis.get_offset_text()]
        texts += ax.get_legend().get_texts() if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
    return [text for text in texts if text.get_visible() and text.get_text()]


@pytest.fixture
def rendered():
    """Render a figure, require that no text overlaps or leaves the page, and return the text."""

    def render(figure):
        figure.draw_without_rendering()
        boxes = [(t.get_text(), t.get_window_extent().padded(-0.5)) for t in visible_texts(figure)]
        assert [(a, b) for (a, p), (b, q) in combinations(boxes, 2) if p.overlaps(q)] == []
        page = figure.bbox
        assert [t for t, b in boxes if not (page.contains(*b.p0) and page.contains(*b.p1))] == []
        return [text for text, _ in boxes]

    return render


@pytest.fixture
def line():
    """The line of an Axes whose label starts with the given text."""
    return lambda ax, start: next(x for x in ax.lines if x.get_label().startswith(start))
