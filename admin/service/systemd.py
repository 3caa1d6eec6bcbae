"""Tells systemd how the service is doing, when it asked to be told (`Type=notify`)."""

import logging
import os
import socket
import time

log = logging.getLogger("pgbaton")


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), socket.MSG_DONTWAIT, address)
    except OSError as error:
        log.warning("Could not notify systemd: %s", error)


def hand_over(pid: int) -> None:
    """Only the present main process is heard, so it speaks for its successor."""
    notify(f"MAINPID={pid}\nREADY=1")


def notify_reloading() -> None:
    notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
