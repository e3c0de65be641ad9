"""Series made from a finer record: a value for each year, and drought indices."""
