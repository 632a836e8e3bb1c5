"""``python -m pp_congestion`` is the command ``pp-congestion``."""

import sys

from pp_congestion.cli import main

if __name__ == "__main__":
    sys.exit(main())
