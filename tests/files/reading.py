"""The reader as the command line calls it, on a file's content."""

import io
from dataclasses import dataclass, field

from jaxcp.files.read import load as load_file
from jaxcp.files.series import Query


@dataclass
class Content:
    data: bytes
    choices: dict
    options: dict
    notes: list = field(default_factory=list)

    def take(self, y, default, **extras):
        self.notes.clear()
        query = Query(y, **self.choices, default=default, extras=extras)
        return load_file(io.BytesIO(self.data), query, self.notes, **self.options)[0]

    def series(self, y=None, **extras):
        return self.take(y, "one", **extras)

    def panel(self):
        return self.take(None, "each")

    def states(self):
        return self.take(None, "states")

    @property
    def index(self):
        return self.panel().index


def load(text, x=None, dayfirst=None, skip_rows=None, **options):
    data = text.encode() if isinstance(text, str) else text
    return Content(data, {"x": x, "dayfirst": dayfirst, "skip_rows": skip_rows}, options)


def notes_of(text):
    (content := load(text)).panel()
    return content.notes
