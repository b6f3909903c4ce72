"""Benchmarks on measured data. Run them from the repository root: `python -m benchmarks.NAME`."""
