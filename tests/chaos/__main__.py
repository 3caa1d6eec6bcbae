"""Bank transfers through the pooler while everything around it fails. Runs on loopback."""

import argparse
import random
import sys
import tempfile
from pathlib import Path

import yaml

from tests.chaos import scenario


def setting(text):
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    # `off` is also a choice of some settings, and PyYAML would make it False.
    return key, value if value == "off" else yaml.safe_load(value)


def main():
    parser = argparse.ArgumentParser(prog="make soak ARGS=", description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--clients", type=int, default=48)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    repeated = {"type": setting, "action": "append", "default": [], "metavar": "KEY=VALUE"}
    parser.add_argument("--general", help="a setting of `general`; repeatable", **repeated)
    parser.add_argument("--pool", help="a setting of the pool; repeatable", **repeated)
    asked = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="pgbaton-soak-"))
    print(f"Running for {asked.seconds} s; the pooler's config and log are in {folder}", flush=True)
    outcome = scenario.run(
        folder, asked.seconds, asked.clients, asked.seed, dict(asked.general), dict(asked.pool)
    )
    print(outcome)
    return bool(outcome.violations)


if __name__ == "__main__":
    sys.exit(main())
