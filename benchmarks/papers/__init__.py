"""The experiments of the four papers: `python -m benchmarks.papers`."""
