import sys

from equilib.cli import main

sys.exit(main())
