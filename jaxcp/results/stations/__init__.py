"""Results for many stations at once: a regional change, and a homogenised network."""
