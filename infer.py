"""Split a video, a folder of frames or a matrix. Installed, this is the `lrpca` command."""

import sys

from lrpca.cli import main

if __name__ == "__main__":
    sys.exit(main())
