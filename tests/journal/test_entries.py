from hashlib import sha256

import pytest

from perdure.journal.entries import GENESIS, HASH_LENGTH, ChainReader, Origin, decoder_for, seal
from perdure.journal.events import ExecutionEvent, TimerFired


def chain(stream="root"):
    lines = [seal(GENESIS, (0, 10, 1, "outside", TimerFired(0), Origin(stream, stream)))]
    for n in (1, 2):
        lines.append(seal(lines[-1][:HASH_LENGTH], (n, 10 + n, 1, n - 1, TimerFired(n))))
    return lines


def problems(lines):
    reader = ChainReader(decoder_for(ExecutionEvent))
    reader.feed(lines)
    return [(problem.rule, problem.sequence) for problem in reader.problems]


def test_the_stored_line_is_as_documented():
    first, second, _ = chain()
    body = b'[1,11,1,0,{"type":"TimerFired","promise_id":1}]'
    assert second == sha256(first[:64] + body).hexdigest().encode() + b" " + body
    assert problems(chain()) == []


@pytest.mark.parametrize("mask", [0x01, 0x80])
def test_a_flipped_bit_in_any_byte_is_found_at_its_entry(mask):
    first, second, third = chain()
    for index in range(len(second)):
        damaged = bytearray(second)
        damaged[index] ^= mask
        assert problems([first, bytes(damaged), third])[:1] in ([("CHAIN", 1)], [("S-1", 1)])


def test_one_edit_is_reported_once():
    first, second, third = chain()
    assert problems([first, second.replace(b'id":1', b'id":7'), third]) == [("CHAIN", 1)]


def test_a_missing_and_a_foreign_entry():
    first, _, third = chain()
    assert problems([first, third]) == [("S-1", 1)]
    assert problems([first, chain("other")[1]]) == [("CHAIN", 1)]
