"""Models of dependent errors: fit them, whiten by them, and colour with them."""
