"""Other tools: each is imported only when it is used, and comes with an extra."""
