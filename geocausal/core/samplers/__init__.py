"""Markov chains over what is hidden: the labels, and times that are coarse."""
