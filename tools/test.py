"""The same as `dau-seg test`."""

import sys

from dau_seg.cli import main

if __name__ == "__main__":
    sys.exit(main(["test", *sys.argv[1:]]))
