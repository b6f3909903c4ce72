"""Train the same networks on the same data under each optimizer, and compare test errors.

    python -m benchmarks.race --data DIR --out DIR      # the race
    python -m benchmarks.race.tune --data DIR           # the search behind settings.py

The rules:

- Every runner starts from the same weights, on one core, and gets the same budget of CPU time.
  Wall-clock time is recorded beside it; the two differ only when the core is shared.
- Compiling and preparing batches are on the clock. Imports, snapshots and scoring are not.
- The final error is that of the last weights, never of the snapshot that is best on test data.
- A recurrent model is scored in free run, from an initial state fitted to the first 50 test
  samples, which are left out of the error.
- A pass is as many samples differentiated as the training set holds, wash-out included.
- The PyTorch peers run the module eagerly, without `torch.compile`.

The peers beyond PyTorch's own need `torch-levenberg-marquardt` and `jax-sysid`.
"""
