"""`python -m modcool_artiq` is the `modcool` command."""

import sys

from modcool_artiq.cli import main

sys.exit(main())
