"""Timing fdem beside its peers: `fdem bench`, and the base of benchmarks/speed.py."""
