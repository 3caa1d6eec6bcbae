"""Messages a client sends. Independent of the pooler's own builders, so bugs cannot cancel out."""

import struct

PROTOCOL_3_0 = 3 << 16
SSL_REQUEST = struct.pack("!II", 8, 80877103)
GSS_REQUEST = struct.pack("!II", 8, 80877104)


def message(kind, body=b""):
    return kind.encode() + struct.pack("!I", len(body) + 4) + body


def strings(*texts):
    return b"".join(text.encode(errors="surrogateescape") + b"\0" for text in texts)


def startup(parameters, version=PROTOCOL_3_0):
    body = b"".join(strings(name, value) for name, value in parameters.items()) + b"\0"
    return struct.pack("!II", len(body) + 8, version) + body


def cancel_request(key):
    return struct.pack("!II", len(key) + 8, 80877102) + key


def query(sql):
    return message("Q", strings(sql))


def parse(name, sql, oids=()):
    return message("P", strings(name, sql) + struct.pack(f"!H{len(oids)}I", len(oids), *oids))


def _text_values(values):
    encoded = [str(value).encode() for value in values]
    framed = b"".join(struct.pack("!I", len(value)) + value for value in encoded)
    return struct.pack("!HH", 0, len(values)) + framed


def bind(statement="", values=(), portal="", binary=False):
    result_formats = struct.pack("!HH", 1, 1) if binary else struct.pack("!H", 0)
    return message("B", strings(portal, statement) + _text_values(values) + result_formats)


def describe_statement(name=""):
    return message("D", b"S" + strings(name))


def describe_portal(name=""):
    return message("D", b"P" + strings(name))


def execute(portal="", max_rows=0):
    return message("E", strings(portal) + struct.pack("!I", max_rows))


def close_statement(name=""):
    return message("C", b"S" + strings(name))


def close_portal(name=""):
    return message("C", b"P" + strings(name))


def function_call(oid, *values):
    return message("F", struct.pack("!I", oid) + _text_values(values) + struct.pack("!H", 0))


def copy_data(text):
    return message("d", text.encode())


def copy_fail(reason):
    return message("f", strings(reason))


def run(statement="", *values):
    """Bind and Execute a prepared statement."""
    return bind(statement, values) + execute()


def parse_and_run(name, sql, *values):
    return parse(name, sql) + run(name, *values)


SYNC = message("S")
FLUSH = message("H")
COPY_DONE = message("c")
TERMINATE = message("X")


def messages_of(stream):
    offset = 0
    while offset < len(stream):
        start, offset = offset, offset + 1 + struct.unpack_from("!I", stream, offset + 1)[0]
        yield stream[start:offset]


def kinds_of(stream):
    """The type letter of each message in `stream`."""
    return (chr(message[0]) for message in messages_of(stream))
