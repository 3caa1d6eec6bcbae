"""Asks the kernel what this process's descriptors are."""

import os
import resource
import socket
from collections.abc import Iterable

# In the order of the kernel's numbers, which start at 1.
TCP_STATES = (
    *("established", "syn_sent", "syn_recv", "fin_wait1", "fin_wait2", "time_wait", "close"),
    *("close_wait", "last_ack", "listen", "closing", "new_syn_recv", "bound_inactive"),
)
_TCP_FAMILIES = {socket.AF_INET: "tcp", socket.AF_INET6: "tcp6"}
_UNIX_TYPES = {socket.SOCK_DGRAM: "unix_dgram", socket.SOCK_SEQPACKET: "unix_seq_packet"}


def open_descriptors() -> Iterable[int]:
    try:
        return map(int, os.listdir("/proc/self/fd"))
    except OSError:  # Listing takes a descriptor too, and all may be in use.
        return range(resource.getrlimit(resource.RLIMIT_NOFILE)[0])


def socket_state(descriptor: int) -> str | None:
    """Family and state, as in `tcp6_listen`. None for what is no socket, or no longer open."""
    try:
        borrowed = socket.socket(fileno=descriptor)
    except OSError:
        return None
    try:
        return _state_of(borrowed)
    except (OSError, IndexError):
        return "unknown"
    finally:
        borrowed.detach()


def _state_of(borrowed: socket.socket) -> str:
    if borrowed.family in _TCP_FAMILIES:
        state = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0]
        return f"{_TCP_FAMILIES[borrowed.family]}_{TCP_STATES[state - 1]}"
    if borrowed.family != socket.AF_UNIX:
        return "unknown"
    if borrowed.type in _UNIX_TYPES:
        return _UNIX_TYPES[borrowed.type]
    try:
        borrowed.getpeername()
    except OSError:
        return "unix_unconnected"
    return "unix_connected"
