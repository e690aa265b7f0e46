"""Phrases that messages share."""


def count_of(count: int, noun: str) -> str:
    """As in "1 state" and "1,200 states"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"
