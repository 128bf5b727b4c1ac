"""A program written against a release keeps working: no name or argument of released.txt goes."""

import pytest

from tests.public_surface import keeps, name_of, released, surface


def test_every_released_name_is_still_there():
    now = {name_of(line): line for line in surface()}
    assert [line for line in released() if name_of(line) not in now] == []
    assert [line for line in released() if not keeps(line, now[name_of(line)])] == []


def test_every_public_name_is_pinned():
    """Mend a failure with `python -m tests.public_surface`, or make the name private."""
    assert set(surface()) - set(released()) == set()


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("f(a, b=..., c=..., *, k=..., more=...)", True),
        ("f(a=..., b=..., k=...)", True),
        ("f(b=..., a=..., *, k=...)", False),
        ("f(a, b, *, k=...)", False),
        ("f(a, b=...)", False),
        ("f(a, b=..., *, k=..., more)", False),
        ("f", False),
    ],
)
def test_what_counts_as_a_break(now, is_kept):
    assert keeps("f(a, b=..., *, k=...)", now) == is_kept
