"""Add the package's new public names and arguments to the list that the tests hold it to.

It refuses to write a list that breaks the present one, so a pinned name can never leave it.
"""

import json
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))


def main():
    from public_names import PINNED, breaks, public_names

    current = public_names()
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    faults = [fault for name in pinned for fault in breaks(name, pinned[name], current)]
    if faults:
        sys.exit("\n".join(faults))
    lines = [f" {json.dumps(name)}: {json.dumps(current[name])}" for name in sorted(current)]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
