"""Spike sorting as users meet it: the functions, their result, live data, and SpikeInterface."""
