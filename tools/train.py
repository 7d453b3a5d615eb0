"""The same as `dau-seg train`."""

import sys

from dau_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
