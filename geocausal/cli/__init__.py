"""The command line. It delegates, and computes nothing."""

from geocausal.cli.program import main

__all__ = ["main"]
