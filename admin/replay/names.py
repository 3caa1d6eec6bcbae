"""What replay calls messages, pools, connections and permits."""

from typing import Any

import msgspec

from pgbaton.actors.messages import Address, Message


def pool_name(address: Address) -> str:
    """user@database, from pool/3/user@database."""
    return str(address).split("/", 2)[-1]


def cap_name(address: Address) -> str:
    """database/name, from cap/database/name."""
    return str(address).removeprefix("cap/")


def message_fields(message: Message) -> dict[str, Any]:
    return {"type": type(message).__name__, **msgspec.structs.asdict(message)}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
