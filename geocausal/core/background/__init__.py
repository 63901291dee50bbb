"""The events that nothing triggered: their shape in space and time, and their likelihood."""
