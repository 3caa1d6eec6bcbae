"""A parsed file before it is given types: text, lists and maps, each with its line."""

from msgspec import Struct

MAX_DEPTH = 32


class Null(Struct, frozen=True):
    line: int


class Text(Struct, frozen=True):
    line: int
    text: str
    quoted: bool = False


class Items(Struct, frozen=True):
    line: int
    items: list["Node"]


class TableEntry(Struct, frozen=True):
    line: int
    value: "Node"


class Table(Struct, frozen=True):
    line: int
    entries: dict[str, TableEntry]


Node = Null | Text | Items | Table


def kind_of(node: Node) -> str:
    return {Null: "nothing", Text: "a single value", Items: "a list", Table: "a map"}[type(node)]
