"""Sortings for other programs, each of which is imported only when it is used."""
