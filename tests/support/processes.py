"""What /proc says about processes that a test started."""

import contextlib
import socket
import subprocess
from pathlib import Path


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def children_of(pid):
    listed = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, check=False)
    return [int(each) for each in listed.stdout.split()]


def bound_addresses(pid, whole_namespace=False):
    """The (address, port) of each listening TCP socket and each UDP socket."""
    links = set()
    for each in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            links.add(each.readlink().name)
    found = set()
    for table in ("tcp", "tcp6", "udp", "udp6"):
        path = Path(f"/proc/{pid}/net/{table}")
        for row in map(str.split, path.read_text().splitlines()[1:] if path.exists() else []):
            is_wanted = whole_namespace or f"socket:[{row[9]}]" in links
            if is_wanted and (row[3] == "0A" or table.startswith("udp")):
                address, port = row[1].split(":")
                if len(address) == 8:
                    address = socket.inet_ntoa(bytes.fromhex(address)[::-1])
                found.add((address, int(port, 16)))
    return found
