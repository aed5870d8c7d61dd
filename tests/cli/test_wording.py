import pytest

from perdure.cli import wording


@pytest.mark.parametrize(
    ("ms", "words"),
    [
        (999, "999 ms"),
        (1000, "1 s"),
        (10_040, "10 s"),
        (1540, "1.5 s"),
        (59_990, "1 min"),
        (77_000, "1 min 17 s"),
        (3_605_000, "1 h"),
        (3 * 86_400_000 + 7_260_000, "3 d 2 h"),
    ],
)
def test_a_duration_has_at_most_two_units(ms, words):
    assert wording.duration(ms) == words


def test_a_key_that_looks_like_an_option_can_be_pasted():
    command = wording.command("release", "-k", store="a b.db")
    assert command.endswith("perdure release --store 'a b.db' -- -k")
