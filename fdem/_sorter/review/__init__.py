"""After the sort: curating it, suggesting merges, and planting spikes to check it."""
