"""Cells and the plane on which they lie."""
