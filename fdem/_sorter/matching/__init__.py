"""Explaining traces as a sum of templates."""
