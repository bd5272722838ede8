"""The compiled code that is kept between calls. What has gone unused for longest is freed first.

A program holds about a megabyte and forty memory maps, and Linux allows a process 65,530 maps.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

MOST_PROGRAMS = 512
WHOLE_LOOP = 10  # A solver that is compiled whole counts as so many programs.


@dataclasses.dataclass
class Entry:
    """The traced and compiled code for one list of static objects, and one set of shapes."""

    call: Any
    build: Callable[..., Any]
    objects: Hashable  # Which they are,
    contents: Hashable  # and their fingerprint when they were traced.
    restorers: dict[int, Callable] = dataclasses.field(default_factory=dict)
    shapes: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    num_programs: int = 0
    last_use: int = 0
    owners: list[weakref.ref] = dataclasses.field(default_factory=list)


_entries: dict[Hashable, Entry] = {}
_clock = itertools.count()


def get(key: Hashable) -> Entry | None:
    if (entry := _entries.get(key)) is not None:
        entry.last_use = next(_clock)
    return entry


def put(key: Hashable, entry: Entry, owners: Iterable[Any]) -> Entry:
    """The entry is freed with any of its owners, and so are the data that its code closed over."""
    entry.owners = [weakref.ref(owner, lambda _: _entries.pop(key, None)) for owner in owners]
    entry.last_use = next(_clock)
    for old_key, old in _entries.copy().items():
        if old.objects == entry.objects and old.contents != entry.contents:
            _entries.pop(old_key, None)
    _entries[key] = entry
    return entry


def set_contents(entry: Entry, contents: Hashable) -> None:
    """For all the code of these objects that is of the same age."""
    before = entry.contents
    for other in [entry, *_entries.copy().values()]:
        if other.objects == entry.objects and other.contents == before:
            other.contents = contents


def count(entry: Entry, programs: int) -> None:
    """Note that the entry has grown, and make room for that."""
    entry.num_programs += programs
    total = 0
    for key, kept in sorted(_entries.copy().items(), key=lambda item: -item[1].last_use):
        if (total := total + max(kept.num_programs, 1)) > MOST_PROGRAMS:
            _entries.pop(key, None)
