"""The names that traces and `replay --json` have for classes and attributes, where they differ."""

_STORED = {
    "CapMember": "Member",
    "ConfigureJanitor": "ConfigureRetainer",
    "Janitor": "Retainer",
    "JoinBatch": "Board",
    "PermitsRenewed": "LeaseRenewed",
    "PromoteAnswer": "UpgradeAnswer",
    "PromotePermit": "UpgradeRequest",
    "WaitingRequest": "Request",
    "batch_entries": "riders",
    "batch_key": "company",
    "batch_session": "rider",
    "janitor": "retainer",
    "open_batch": "boarding",
    "overload_round": "rush",
    "placeholder": "limbo",
    "recipient": "heir",
    "shared_overflow_size": "stretch",
    "transfer": "parcel",
    "unfit": "spoiled",
    "yield_conditions": "yield_terms",
}
_IN_SOURCE = {stored: name for name, stored in _STORED.items()}


def stored_name(name: str) -> str:
    return _STORED.get(name, name)


def source_name(stored: str) -> str:
    return _IN_SOURCE.get(stored, stored)
