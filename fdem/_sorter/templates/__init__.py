"""The model of a unit's waveform. It makes no decisions."""
