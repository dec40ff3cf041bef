"""The default sorter. method.py tells the whole of it."""
