"""Acquisition systems' formats. Each module lists the streams that a file or folder holds."""
