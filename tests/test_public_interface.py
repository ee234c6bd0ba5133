"""What a release has made public stays for good. Lines may be added to the list, and never removed."""

from tests.public_interface import LIST, lines


def test_the_interface_is_the_listed_one():
    listed, found = set(LIST.read_text(encoding="utf-8").splitlines()), set(lines())
    assert sorted(listed - found) == [], "these are gone, which breaks users' programs"
    assert sorted(found - listed) == [], "these are new: make them private, or run tests/public_interface.py"
