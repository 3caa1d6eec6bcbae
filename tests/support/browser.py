"""Headless Chromium, with a fresh profile for each page."""

import os
import subprocess
import tempfile

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def render(url, screenshot=None, size=(1180, 800), page_ms=1000):
    """The page's HTML after its scripts have run for `page_ms` of virtual time."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["chromium", *FLAGS, f"--user-data-dir={profile}"]
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        if screenshot:
            command.append(f"--screenshot={screenshot}")
        command += ["--window-size={},{}".format(*size), f"--virtual-time-budget={page_ms}"]
        done = subprocess.run(
            [*command, "--dump-dom", url], capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 0, done.stderr
    return done.stdout
