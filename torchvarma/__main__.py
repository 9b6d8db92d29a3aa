"""`python -m torchvarma`."""

import sys

from torchvarma.cli import main

if __name__ == "__main__":
    sys.exit(main())
