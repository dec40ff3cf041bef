import sys

import pytest


def slow(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def not_on_windows(what):
    """For a test of what Windows lacks."""
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows has no {what}")
