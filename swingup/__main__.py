import sys

from swingup.cli import main

sys.exit(main())
