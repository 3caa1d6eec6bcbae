"""What replay calls messages, pools, connections and permits."""

from typing import Any

import msgspec

from pgbaton.actors.messages import Address, Message
from pgbaton.actors.runtime.trace.stored_names import stored_name


def pool_name(address: Address) -> str:
    """user@database, from pool/3/user@database."""
    return str(address).split("/", 2)[-1]


def cap_name(address: Address) -> str:
    """database/name, from cap/database/name."""
    return str(address).removeprefix("cap/")


def message_fields(message: Message) -> dict[str, Any]:
    fields = {stored_name(name): value for name, value in msgspec.structs.asdict(message).items()}
    return {"type": stored_name(type(message).__name__), **fields}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
