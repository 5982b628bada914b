"""Write the saved models that the tests keep for the current format, with what they predict.

Run it once for each new version of the format. The files of an older version are never rewritten.
"""

import json
import sys
import warnings
from pathlib import Path

import smsurv
from smsurv.storage._container import VERSION

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))


def main():
    from saved_models import SAVED_WITH, VARIANTS, answers

    folder = TESTS / "storage" / f"format{VERSION}"
    folder.mkdir()
    # The data are simulated, so a step baseline discloses nobody.
    warnings.filterwarnings("ignore", ".*disclose")
    expected = {}
    for name, (fit, request) in VARIANTS.items():
        fit().save(folder / f"{name}.smsurv", include_groups=True, **SAVED_WITH.get(name, {}))
        expected[name] = {
            "request": request,
            **answers(smsurv.load(folder / f"{name}.smsurv"), request),
        }
    lines = (f" {json.dumps(name)}: {json.dumps(answer)}" for name, answer in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
