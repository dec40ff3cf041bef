"""Finding spikes without templates."""
