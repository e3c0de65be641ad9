"""Figures of many stations at once."""
