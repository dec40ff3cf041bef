"""Learning a template for each group, in rounds."""
