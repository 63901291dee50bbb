"""Saved fits: a versioned record in two private tables of a GeoPackage.

`record`, `choices` and `solution` name the fields, `values` turns them into JSON and blobs, and
`store` keeps those in SQLite. ``docs/files.md`` specifies the format, which every later release
must read.
"""

from geocausal.files.saved.store import FORMAT, TABLES, read_fit, store_fit

__all__ = ["FORMAT", "TABLES", "read_fit", "store_fit"]
