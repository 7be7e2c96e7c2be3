"""Makes and reads databases with Google's LevelDB. Contents are printed as lines of hex: key, then value."""

import os
import random
import sys

import plyvel


def make(path: str) -> None:
    """Leaves Snappy tables on several levels, deletes that hide older values, and a log that was never flushed."""
    chance = random.Random(1)
    keys = [chance.randbytes(chance.randint(1, 12)) for _ in range(1500)]
    database = plyvel.DB(path, create_if_missing=True, compression="snappy", write_buffer_size=64 << 10)
    for key in keys:
        database.put(key, key * 20)
    database.compact_range()
    for key in keys[:600]:
        database.put(key, key * chance.randrange(40))
    for key in keys[400:800]:
        database.delete(key)
    database.put(b"only in the log", b"\x00\xff")
    database.delete(keys[-1], sync=True)
    show(database)
    sys.stdout.flush()
    os._exit(0)


def show(database: plyvel.DB) -> None:
    for key, value in database.iterator(verify_checksums=True):
        print(key.hex(), value.hex())


def make_reversed(path: str) -> None:
    def compare(left: bytes, right: bytes) -> int:
        return (left < right) - (left > right)

    plyvel.DB(path, create_if_missing=True, comparator=compare, comparator_name=b"app.Reversed").put(b"k", b"v")


def make_empty_key(path: str) -> None:
    plyvel.DB(path, create_if_missing=True).put(b"", b"v")


def read(path: str) -> None:
    show(plyvel.DB(path, paranoid_checks=True))


if __name__ == "__main__":
    {job.__name__: job for job in (make, make_reversed, make_empty_key, read)}[sys.argv[1]](sys.argv[2])
