"""Simulation of the branching process."""
