"""From the background that a user asks for to the core's field."""
