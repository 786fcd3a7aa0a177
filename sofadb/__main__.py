"""`python -m sofadb` is the `sofadb` command."""

import sys

from sofadb.cli.main import main

sys.exit(main())
