"""A private network of hosts. Its namespaces have no names, so they end with their processes."""

import ctypes
import os
import subprocess
from contextlib import contextmanager

_NETWORK = 0x40000000
_CURRENT = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _run(command, script):
    subprocess.run(command.split(), input=script, text=True, check=True)


@contextmanager
def _returning():
    with open(_CURRENT) as before:
        try:
            yield
        finally:
            _checked(_libc.setns(before.fileno(), _NETWORK))


class Namespace:
    def __init__(self, address):
        self.address = address
        with _returning():
            _checked(_libc.unshare(_NETWORK))
            self.descriptor = os.open(_CURRENT, os.O_RDONLY)
            _run("ip -batch -", "link set lo up")

    @contextmanager
    def entered(self):
        """Holds for this thread, and for the threads, sockets and processes that it makes."""
        with _returning():
            _checked(_libc.setns(self.descriptor, _NETWORK))
            yield

    def run(self, command, script):
        with self.entered():
            _run(command, script)

    def bring_up(self, device):
        self.run("ip -batch -", f"addr add {self.address}/24 dev {device}\nlink set {device} up")

    def cut_off_from(self, others):
        addresses = ", ".join(other.address for other in others)
        self.run(
            "nft -f -",
            f"""
            add table ip cut
            add chain ip cut arriving {{ type filter hook input priority 0; }}
            add chain ip cut leaving {{ type filter hook postrouting priority 0; }}
            add rule ip cut arriving ip saddr {{ {addresses} }} drop
            add rule ip cut leaving ip daddr {{ {addresses} }} drop
            """,
        )

    def heal(self):
        self.run("nft -f -", "delete table ip cut\n")


@contextmanager
def private_network(names):
    """Yields the switch, in whose namespace the block runs, and a host for each name."""
    switch = Namespace("10.77.0.1")
    hosts = {name: Namespace(f"10.77.0.{number}") for number, name in enumerate(names, 11)}
    try:
        switch.run("ip -batch -", "link add name switch type bridge")
        switch.bring_up("switch")
        for name, host in hosts.items():
            far_side = f"/proc/{os.getpid()}/fd/{host.descriptor}"
            switch.run(
                "ip -batch -",
                f"link add name to-{name} type veth peer name eth0 netns {far_side}\n"
                f"link set dev to-{name} master switch up",
            )
            host.bring_up("eth0")
        with switch.entered():
            yield switch, hosts
    finally:
        for each in (switch, *hosts.values()):
            os.close(each.descriptor)
