"""What `against_release.py` runs in each version. It uses public names alone."""
