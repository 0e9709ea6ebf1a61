"""Run ``cqrkit study`` as ``python -m cqrkit.studies``."""

import sys

from ..cli import main

if __name__ == "__main__":
    sys.exit(main(["study", *sys.argv[1:]]))
