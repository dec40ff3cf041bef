"""Recordings to spikes and units: the stages, and the pipelines that join them."""
