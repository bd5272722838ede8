"""`python -m tbb_jax`."""

import sys

import jax

from tbb_jax._cli import main

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
