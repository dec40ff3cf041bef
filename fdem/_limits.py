"""How large a job may be. Past these, the refusal is immediate. See docs/performance.md."""

MOST_WINDOW = 1 << 31  # samples
MOST_CHANNELS = 4096
MOST_CLUSTERS = 1000
MOST_TRIED = 100  # values of K, each of which is a whole fit
MOST_STATES = 100
MOST_RESTARTS = 10_000
MOST_THREADS = 1024
MOST_TABLE_BYTES = 1 << 28
MOST_TABLE_CELLS = 1 << 25
MOST_EXTENT_UM = 1_000_000  # of a probe
MOST_FILTER_VALUES = 1 << 22  # samples x channels, for which the band-pass remembers
