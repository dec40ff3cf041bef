"""The kernels' races in pytest-benchmark's tables, so that runs can be saved and commits compared.

They are timed by the function that speed.py uses, in which the contenders take turns. Each
contender's best time is then handed to pytest-benchmark as its only round.
"""

import pytest
from speed import KERNELS, SECONDS, SWEEP_SECONDS, SWEEPS

from fdem._bench import timing
from fdem._kernels import target

MAKERS = [*(make for makers in KERNELS.values() for make in makers), *SWEEPS]


class Clock:
    """A timer for pytest-benchmark that shows whatever time it was last set to."""

    seconds = 0.0

    def set(self, seconds):
        """Set the time that the clock shows."""
        self.seconds = seconds

    def read(self):
        """Return the time that was set."""
        return self.seconds


CLOCK = Clock()


@pytest.fixture(scope="module", params=MAKERS)
def times(request):
    """Check the answers of each race in turn, and return its best times on one thread."""
    race = request.param()
    return timing.run(race, [target()], 1, SWEEP_SECONDS if race.sweep else SECONDS)


@pytest.mark.benchmark(timer=CLOCK.read)
@pytest.mark.parametrize("index", range(4))
def test_contender(benchmark, times, index):
    """Record the best time of one contender of a race."""
    contenders = [("fdem", times.ours[target()]), *times.peers.items()]
    if index >= len(contenders):
        pytest.skip("this race has fewer contenders")
    benchmark.group, (benchmark.name, seconds) = times.work, contenders[index]
    benchmark.extra_info.update(sweep=times.sweep, work=times.work, contender=benchmark.name)
    CLOCK.set(0.0)
    benchmark.pedantic(CLOCK.set, [seconds])
    assert benchmark.stats["min"] == seconds
