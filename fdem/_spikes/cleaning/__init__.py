"""From raw samples to clean traces, for either method."""
