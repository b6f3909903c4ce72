"""`python -m torch_ekf.demo`."""

import torch

from .cli import main

if __name__ == "__main__":
    torch.set_num_threads(1)  # the networks are too small to gain from more
    main()
