"""Runs each parser under atheris. Corpora and failing inputs are kept in build/fuzz/."""

import argparse
import io
import multiprocessing
import os
import re
import sys
from contextlib import redirect_stderr
from pathlib import Path

import atheris

with (
    redirect_stderr(io.StringIO()),  # It would name every module.
    atheris.instrument_imports(include=["pgbaton"], enable_loader_override=False),
):
    from tests.fuzz.targets import TARGETS

FOLDER = Path("build/fuzz")


def fuzz(name, seconds, log):
    """Never returns: libFuzzer ends the process."""
    for stream in (sys.stdout, sys.stderr):
        os.dup2(log.fileno(), stream.fileno())
    corpus = FOLDER / name
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=10", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], *options, str(corpus)], TARGETS[name].run)
    atheris.Fuzz()


def survives(name, seconds):
    log_path = FOLDER / f"{name}.log"
    with log_path.open("wb") as log:
        child = multiprocessing.get_context("fork").Process(target=fuzz, args=(name, seconds, log))
        child.start()
        child.join()
    output = log_path.read_text(errors="replace")
    if child.exitcode:
        print(f"{name}: FAILED", *output.splitlines()[-30:], sep="\n  ", flush=True)
    else:
        runs, edges = re.findall(r"#(\d+)\s+DONE\s+cov: (\d+)", output)[-1]
        print(f"{name}: {runs} inputs, {edges} edges", flush=True)
    return not child.exitcode


def main():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"all by default: {', '.join(TARGETS)}")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    asked = parser.parse_args()
    if unknown := set(asked.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if asked.seconds < 1:
        parser.error("--seconds must be at least 1")
    FOLDER.mkdir(parents=True, exist_ok=True)
    results = [survives(name, asked.seconds) for name in asked.targets or TARGETS]
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
