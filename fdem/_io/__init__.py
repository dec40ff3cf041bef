"""Recordings: files and arrays behind one lazy interface."""
