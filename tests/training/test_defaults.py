"""With no setting given, plants that are hard in different ways are all identified."""

import statistics

import pytest

from benchmarks.accuracy.plants import CASES, relative_error

# In deviations of the output, so predicting its mean scores 1. The training noise is 0.01.
LIMITS = {"integrating": 0.4}


@pytest.mark.parametrize("kind", CASES)
def test_the_free_run_follows_a_fresh_record(kind):
    errors = [relative_error(CASES[kind], seed) for seed in range(3)]
    assert statistics.median(errors) < LIMITS.get(kind, 0.01)
