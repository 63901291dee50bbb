"""Causal effects of area policies on events that trigger further events."""
