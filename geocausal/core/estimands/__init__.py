"""Expected counts under any allocation."""
