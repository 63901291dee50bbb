"""``python -m geocausal``."""

import sys

from geocausal.cli import main

if __name__ == "__main__":
    sys.exit(main())
