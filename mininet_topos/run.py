#!/usr/bin/env python3
"""sudo python3 mininet_topos/run.py [SCENARIO] [options]

Sets up what is missing, then becomes `qoscast lab`.
"""

import os
import sys
from pathlib import Path


def main() -> int:
    # So old a Python cannot even read the code that would look for a newer one.
    if sys.version_info < (3, 8):  # noqa: UP036
        print("error: qoscast needs Python 3.11 to 3.14; install one, and run this with it", file=sys.stderr)
        return 2
    checkout = Path(__file__).resolve().parents[1]
    # Root must leave no bytecode in a user's checkout.
    sys.dont_write_bytecode = True
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    sys.path[0] = str(checkout)
    from qoscast.controller.model.errors import MachineError
    from qoscast.mininet_topos import bootstrap

    try:
        if "--help" not in sys.argv or not (checkout / ".venv" / "qoscast-ready").exists():
            bootstrap.require_root(["python3", *sys.argv])
        python = bootstrap.ensure_environment(checkout)
        os.execv(python, [str(python), "-P", "-m", "qoscast", "lab", *sys.argv[1:]])
    except (MachineError, OSError) as error:
        bootstrap.say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
