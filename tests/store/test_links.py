"""What the bus needs of a store: taps, dead letters and a name."""

from msgspec.structs import replace

from perdure.store.operations import REPEATED, Bury, Enrol, Exhume, Refusal
from perdure.store.records import TAP, DeadLetter, Subscription
from tests.store.test_topics import board, creation  # noqa: F401
from tests.support.stores import opened

# ruff: noqa: F811


async def tap(board, key, *prefixes):
    taps = [Subscription(key, f"{it}>", TAP, it, "each") for it in prefixes]
    await board.do(Enrol(creation(key), taps, board.now))


async def test_a_tap_gets_one_copy_of_what_begins_with_its_prefixes_and_takes_nothing(board):
    await tap(board, "twice", "", "t")
    await tap(board, "longer", "t.")
    await tap(board, "literal", "_", "%")
    assert await board.publish("message") == 0
    assert await board.publish("broadcast", ttl=0, broadcast=True) == 0
    await board.subscribe("late")
    assert board.mail() == {"twice": ["message", "broadcast"], "late": ["message"]}
    assert [await board.store.unread(it) for it in ("twice", "longer")] == [2, 0]


async def test_a_tap_hears_a_broadcast_that_nobody_else_does(board):
    await tap(board, "relay", "t")
    await board.do(replace(board.publishing("end", ttl=0, broadcast=True), receipt=""))
    assert board.mail() == {"relay": ["end"]}


async def test_a_tap_gets_nothing_private_nothing_of_its_own_and_nothing_offered_again(board):
    await board.subscribe("fickle")
    await board.publish("earlier")
    await tap(board, "relay", "t")
    await board.unsubscribe("fickle")
    await board.publish("private", conversation="c")
    await board.publish("its own", not_to="relay")
    assert board.mail() == {}


async def test_a_tap_that_is_dropped_keeps_its_mail_and_gets_no_more(board):
    await tap(board, "relay", "t")
    await board.publish("kept")
    await tap(board, "relay")
    await board.publish("missed")
    assert board.mail() == {"relay": ["kept"]}


async def test_an_overheard_message_reaches_one_taker_and_all_who_take_only_broadcasts(board):
    for key, broadcast in [("first", None), ("second", None), ("bell", True), ("gong", True)]:
        await board.subscribe(key, broadcast=broadcast)
    assert await board.publish("m", overheard=True) == 1
    assert board.mail() == {"first": ["m"], "bell": ["m"], "gong": ["m"]}


async def test_a_repeat_is_told_apart_only_on_request(board):
    publish = replace(board.publishing("m"), tells_repeat=True)
    assert await board.store.commit([publish, publish, board.publishing("m")]) == [0, REPEATED, 0]


async def listed(board, **which):
    return [(it.id, it.body) for it in await board.store.dead_letters(**which)]


async def test_a_letter_keeps_its_place_when_it_is_buried_again(board):
    for id, body in [("a", b"1"), ("b", b"\0\xff"), ("a", b"2")]:
        await board.do(Bury(DeadLetter(id, body)))
    assert await listed(board) == [("a", b"2"), ("b", b"\0\xff")]
    first, _ = await board.store.dead_letters()
    assert await listed(board, after=first.row) == await listed(board, id="b") == [("b", b"\0\xff")]
    assert await listed(board, id="c") == []


async def test_large_letters_are_listed_in_pages(board):
    for n in range(6):
        await board.store.commit([Bury(DeadLetter(str(n), bytes(2 * 1024 * 1024)))])
    pages, after = [], 0
    while page := await board.store.dead_letters(after):
        pages.append([it.id for it in page])
        after = page[-1].row
    assert len(pages) > 1
    assert [id for page in pages for id in page] == [*"012345"]


async def test_exhuming_has_its_effects_once(board):
    await board.subscribe("taker", mode="each")
    await board.do(Bury(DeadLetter("a", b"1")))
    answers = [
        await board.store.commit([Exhume("a", [board.publishing(it)])]) for it in ("m", "again")
    ]
    assert answers == [[True], [False]]
    assert (board.mail(), await listed(board)) == ({"taker": ["m"]}, [])


async def test_a_fenced_write_buries_and_publishes_nothing(board):
    await tap(board, "relay", "t")
    await board.do(creation("writer", "node"))
    effects = [Bury(DeadLetter("a", b"1")), board.publishing("m")]
    write = await board.next_write("writer", effects=effects)
    assert await board.do(replace(write, epoch=0)) is Refusal.FENCED
    assert (board.mail(), await listed(board)) == ({}, [])
    await board.do(write)
    assert (board.mail(), await listed(board)) == ({"relay": ["m"]}, [("a", b"1")])


async def test_a_store_keeps_a_name_of_its_own(store):
    other = f"{store}_other"
    names = []
    for location in (store, store, other):
        async with opened(location) as it:
            names.append(await it.identity())
    assert names[0] == names[1] != names[2]
    assert all(len(bytes.fromhex(it)) == 16 for it in names)
