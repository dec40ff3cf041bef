"""Spike detection and sorting. pipeline.py tells the whole story; each folder is a stage of it."""
