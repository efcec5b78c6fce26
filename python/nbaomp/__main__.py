"""`python -m gnuradio.nbaomp` is the `nbaomp` command."""

import sys

from .commands import main

if __name__ == "__main__":
    sys.exit(main())
