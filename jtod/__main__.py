"""`python -m jtod`."""

import sys

from jtod.cli import main

if __name__ == "__main__":
    sys.exit(main())
