"""`python -m smfi`"""

import sys

from smfi.cli import main

if __name__ == "__main__":
    sys.exit(main())
