"""The words of a column's name, which `geocausal.study.columns` reads."""

from geocausal.study.columns import plain_name, words_of

__all__ = ["plain_name", "words_of"]
