"""The program behind `python -m torch_ekf.demo`. It needs the `demo` extra."""
