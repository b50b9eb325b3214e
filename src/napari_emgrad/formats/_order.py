"""The order of numbered names."""

import re

_NUMBER = re.compile(r"(\d+)")


def naturally(name: object) -> list[str | int]:
    """A sorting key that puts 2 before 10."""
    parts = _NUMBER.split(str(name).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
