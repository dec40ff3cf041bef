"""What the sorter returns, and how it is saved."""
