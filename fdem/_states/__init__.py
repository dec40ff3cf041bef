"""The states of a long recording. Start at `find` in pipeline.py."""
