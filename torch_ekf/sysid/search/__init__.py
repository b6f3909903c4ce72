"""The search behind `identify`, on standardised NumPy records. Its kernels load on first use."""
