"""Grouping training spikes by their features."""
