"""Series from files as agencies publish them and people save them. Nothing here imports JAX.

`sheet` turns bytes into named columns of cells, and `read` takes series from those. Bad or
ambiguous input raises a one-line ValueError that names the line, the value and the command-line
flag that settles it; `jaxcp.read` respells the flag as its keyword.
"""
