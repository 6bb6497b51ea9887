"""``python -m training fit|test|predict|export``."""

import sys

from . import cli, export

if __name__ == "__main__":
    if sys.argv[1:2] == ["export"]:
        export.main(sys.argv[2:])
    else:
        cli.main()
