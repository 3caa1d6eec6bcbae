"""Whether a server's certificate names the host that was dialled, by libpq's rules.

OpenSSL's own check is narrower: it finds an IP address only in an entry of that type.
"""

from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any


def name_mismatch(certificate: dict[str, Any], host: str) -> str:
    """Why the verified `certificate`, as `getpeercert` gives it, will not do; or nothing."""
    address = _address(host)
    alternatives = certificate.get("subjectAltName", ())
    names = [value for kind, value in alternatives if kind == "DNS"]
    addresses = [_address(value) for kind, value in alternatives if kind == "IP Address"]
    # The common name counts only where no entry is of the host's own type.
    if not (names if address is None else addresses):
        subject = [pair for part in certificate.get("subject", ()) for pair in part]
        names += [value for kind, value in subject if kind == "commonName"][:1]
    if (address is not None and address in addresses) or any(_covers(n, host) for n in names):
        return ""
    kind = "Hostname" if address is None else "IP address"
    return f"{kind} mismatch, certificate is not valid for '{host}'."


def _address(text: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(text.strip())
    except ValueError:
        return None


def _covers(name: str, host: str) -> bool:
    if not name.isascii():  # Some other letters have an ASCII lower case.
        return False
    name, host = name.lower(), host.lower()
    label, _, domain = host.partition(".")
    return name == host or (bool(label and domain) and name == f"*.{domain}")
