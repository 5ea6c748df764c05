"""Checks a roa-cert certificate.

Exits with 0 if all is confirmed, 1 if a part fails, 2 if the file is no certificate, and 3 if a
part is not covered or the time ran out.
"""

import argparse
import json
import sys

from . import NoCertificate, audit, load
from .verdict import printable


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="audit", description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--time-limit", type=float, default=600, metavar="SECONDS")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(arguments)
    if not options.time_limit > 0:
        parser.error("--time-limit has to be positive")
    try:
        verdict = audit(load(options.file), options.time_limit)
    except NoCertificate as error:
        print(printable(f"audit: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    text = json.dumps(verdict.to_dict(), indent=2) if options.json else str(verdict)
    encoding = sys.stdout.encoding or "ascii"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return verdict.exit_code


if __name__ == "__main__":
    sys.exit(main())
