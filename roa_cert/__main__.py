import sys

from roa_cert.cli import main

sys.exit(main())
