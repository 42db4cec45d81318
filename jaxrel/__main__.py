"""`python -m jaxrel`."""

import sys

from jaxrel.cli.main import main

sys.exit(main())
