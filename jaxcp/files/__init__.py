"""Tables from files as people save them. Nothing here imports JAX.

Bad or ambiguous input raises a one-line ValueError that names the line, the value and the
command-line flag that settles it.
"""

from jaxcp.files.labelled import Labelled, label_rows
from jaxcp.files.table import Table, read_table

__all__ = ["Labelled", "Table", "label_rows", "read_table"]
