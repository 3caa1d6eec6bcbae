from pgbaton.actors.runtime.workers.thespian.sequence import GAP_LIMIT_S, Sequence


def heard(*arrivals):
    sequence = Sequence(1)
    return [int(note) for n, at in arrivals for note in sequence.arrived(n, b"%d" % n, at)]


def test_a_note_that_overtook_others_waits_for_them():
    assert heard((3, 0), (1, 0), (4, 0), (2, 0)) == [1, 2, 3, 4]


def test_a_lost_note_holds_the_others_up_only_for_a_while():
    assert heard((2, 0), (3, 0)) == []
    assert heard((2, 0), (3, GAP_LIMIT_S), (1, GAP_LIMIT_S)) == [2, 3, 1]
