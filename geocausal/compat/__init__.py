"""Code that exists only for the saved fits, study files and checkpoints of earlier formats.

It restates what earlier releases did, so it must not follow changes to the rest of the library.
"""
