"""From the caller's input to clean arrays, labels and design matrices. Internal."""
