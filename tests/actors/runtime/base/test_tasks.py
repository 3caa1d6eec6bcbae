import weakref

from pgbaton.actors.runtime.base.tasks import in_slices
from tests.support.login import on_uvloop


class Item:
    pass


@on_uvloop
async def test_slices_let_go_of_each_item_once_it_is_done():
    items = [Item() for _ in range(4)]
    alive, slices = weakref.WeakSet(items), in_slices(items)
    del items
    assert [len(alive) async for _ in slices] == [4, 3, 2, 1]
