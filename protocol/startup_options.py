"""The `options` startup parameter, which is a command line for the server process."""

import re
from collections.abc import Iterator

from pgbaton.protocol.wire import ProtocolError

Setting = tuple[bytes, bytes]

_WORD = re.compile(rb"(?:\\.?|[^\s\\])+", re.DOTALL)
_ESCAPE = re.compile(rb"\\(.?)", re.DOTALL)
_NUMBER = re.compile(rb"\s*[+-]?\d{1,9}")

# Options without an argument. PostgreSQL ignores some when they come from a client.
_FLAGS: dict[bytes, list[Setting]] = {
    b"e": [(b"datestyle", b"euro")],
    b"F": [(b"fsync", b"false")],
    b"i": [(b"listen_addresses", b"*")],
    b"l": [(b"ssl", b"true")],
    b"O": [(b"allow_system_table_mods", b"true")],
    b"P": [(b"ignore_system_indexes", b"true")],
    b"s": [(b"log_statement_stats", b"true")],
    **{letter: [] for letter in (b"b", b"E", b"j", b"n", b"T")},
}
_SETTING_OF = {
    b"B": b"shared_buffers",
    b"h": b"listen_addresses",
    b"k": b"unix_socket_directories",
    b"N": b"max_connections",
    b"p": b"port",
    b"S": b"work_mem",
    b"W": b"post_auth_delay",
}
_IGNORED_WITH_ARGUMENT = (b"C", b"D", b"r", b"v")
# By the option and the start of its argument.
_CHOICES: dict[bytes, Setting] = {
    b"fb": (b"enable_bitmapscan", b"false"),
    b"fh": (b"enable_hashjoin", b"false"),
    b"fi": (b"enable_indexscan", b"false"),
    b"fm": (b"enable_mergejoin", b"false"),
    b"fn": (b"enable_nestloop", b"false"),
    b"fo": (b"enable_indexonlyscan", b"false"),
    b"fs": (b"enable_seqscan", b"false"),
    b"ft": (b"enable_tidscan", b"false"),
    b"te": (b"log_executor_stats", b"true"),
    b"tpa": (b"log_parser_stats", b"true"),
    b"tpl": (b"log_planner_stats", b"true"),
}
# Each debug level from 2 adds one.
_DEBUG_SETTINGS = (
    (b"log_statement", b"all"),
    (b"debug_print_parse", b"true"),
    (b"debug_print_plan", b"true"),
    (b"debug_print_rewritten", b"true"),
)


def option_settings(options: bytes, lenient: bool) -> Iterator[Setting]:
    """If `lenient`, whatever is not a `name=value` setting is dropped."""
    words = [_ESCAPE.sub(rb"\1", word) for word in _WORD.findall(options)]
    if words[-1:] == [b"--"]:
        words.pop()
    remaining = iter(words)
    for word in remaining:
        if lenient and word[:2] not in (b"-c", b"--"):
            continue
        try:
            settings = list(_switches(word, remaining))
        except ProtocolError:
            if not lenient:
                raise
        else:
            yield from (setting for setting in settings if setting[0] or not lenient)


def _switches(word: bytes, remaining: Iterator[bytes]) -> Iterator[Setting]:
    """As getopt reads a word: any flags, then at most one option with its argument."""
    if word[:1] != b"-" or word in (b"-", b"--"):
        raise _invalid(word)
    for end in range(2, len(word) + 1):
        letter = word[end - 1 : end]
        if letter in _FLAGS:
            yield from _FLAGS[letter]
            continue
        argument = word[end:] or next(remaining, b"")
        settings = _with_argument(letter, argument) if argument else None
        if settings is None:
            raise _invalid(word)
        yield from settings
        return


def _with_argument(letter: bytes, argument: bytes) -> list[Setting] | None:
    if letter in (b"c", b"-"):
        name, equals, value = argument.partition(b"=")
        if not equals:
            prefix = "-c " if letter == b"c" else "--"
            text = argument.decode(errors="replace")
            raise ProtocolError(f"{prefix}{text} requires a value", "42601")
        return [(name.replace(b"-", b"_"), value)]
    if letter in _SETTING_OF:
        return [(_SETTING_OF[letter], argument)]
    if letter in _IGNORED_WITH_ARGUMENT:
        return []
    if letter == b"d":
        level = int(number[0]) if (number := _NUMBER.match(argument)) else 0
        least = b"debug%d" % level if level > 0 else b"notice"
        return [(b"log_min_messages", least), *_DEBUG_SETTINGS[: max(level - 1, 0)]]
    option = letter + argument
    return [setting for start, setting in _CHOICES.items() if option.startswith(start)] or None


def _invalid(word: bytes) -> ProtocolError:
    text = word.decode(errors="replace")
    return ProtocolError(f"invalid command-line argument for server process: {text}", "42601")


def combined_date_style(earlier: bytes, later: bytes) -> bytes:
    """One value with the effect of both, as each may set only the format or only the order."""
    (old_format, old_order), (new_format, new_order) = map(_date_style_parts, (earlier, later))
    if not (new_format or new_order) or b"default" in (earlier + later).lower():
        return later
    return b", ".join(filter(None, (new_format or old_format, new_order or old_order)))


def _date_style_parts(value: bytes) -> tuple[bytes, bytes]:
    """Unknown words count as an order, and are left for the server to refuse."""
    words = [word for word in map(bytes.strip, value.split(b",")) if word]
    is_format = re.compile(rb'"?(iso|sql|german|postgres\w*)"?', re.IGNORECASE).fullmatch
    formats = b", ".join(word for word in words if is_format(word))
    desired = b", ".join(word for word in words if not is_format(word))
    return formats, desired or (b"DMY" if b"german" in formats.lower() else b"")
