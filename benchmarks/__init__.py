"""Measurements of speed. They are not part of the package, and no test times anything."""
