"""Train the same networks on the same data under each optimizer, and compare test errors.

    python -m benchmarks.race --data DIR --out DIR      # the race
    python -m benchmarks.race.tune --data DIR           # the search behind settings.py

The rules:

- Every runner starts from the same weights, on one core, and gets the same budget. The clock is
  the process's CPU time, which other work on the machine disturbs less than the wall's.
- Tracing or compiling a network and preparing batches are on the clock. Imports, loading the
  filter's cached kernels, snapshots and scoring are not.
- The final error is that of the last weights, never of the snapshot that is best on test data.
- A recurrent model is scored in free run, from an initial state fitted to the first 50 test
  samples, which are left out of the error.
- A pass is as many samples differentiated as the training set holds, wash-out included.
- The PyTorch peers run the module eagerly, without `torch.compile`.

Install the `benchmarks` extra, and for that peer the `jax-sysid` extra too.
"""
