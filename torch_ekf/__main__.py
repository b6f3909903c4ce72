"""`python -m torch_ekf` is the `torch-ekf` command."""

from .sysid.command import main

if __name__ == "__main__":
    main()
