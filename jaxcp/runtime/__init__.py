"""The only place that compiles programs, starts threads or chooses devices."""

from jaxcp.runtime.devices import side_by_side
from jaxcp.runtime.hosts import in_step
from jaxcp.runtime.notices import attended
from jaxcp.runtime.padding import pad_design, pad_rows, padded_length
from jaxcp.runtime.programs import batched_program, program, transformable, widest, with_dtype
from jaxcp.runtime.threads import paced
