"""The search behind `identify`, on standardised NumPy records. It loads on first use."""
