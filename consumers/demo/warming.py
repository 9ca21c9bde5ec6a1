"""The released name of `python -m consumers.cli.compile_kernels`."""

import runpy

if __name__ == "__main__":
    runpy.run_module("consumers.cli.compile_kernels", run_name="__main__")
