"""The likelihood of the events, its derivatives, and what is derived from it."""
