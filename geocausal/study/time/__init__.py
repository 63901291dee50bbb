"""Dates and times, as people write them and as the core counts them."""
