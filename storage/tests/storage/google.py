"""Drives Google's LevelDB for the tests: google.py COMMAND DIRECTORY [OPTION].

Pairs travel one a line, as a key and a value in hex with a colon between. A line with no colon is a delete.
"""

import sys
from contextlib import closing

import plyvel


def write(directory: str, option: str) -> None:
    """Applies the lines of standard input. Its small buffer leaves several tables, and a tail in the log."""
    options: dict[str, object] = {"compression": "snappy"}
    if option == "plain":
        options = {"compression": None, "bloom_filter_bits": 10}
    elif option == "reversed":
        options = {"comparator": lambda a, b: (a < b) - (a > b), "comparator_name": b"example.Reversed"}
    database = plyvel.DB(directory, create_if_missing=True, write_buffer_size=64 << 10, **options)
    with closing(database):
        for line in sys.stdin:
            key, is_put, value = line.strip().partition(":")
            if is_put:
                database.put(bytes.fromhex(key), bytes.fromhex(value))
            else:
                database.delete(bytes.fromhex(key))


def read(directory: str) -> None:
    """Prints every pair, and checks that a get, which uses the index and the filter, agrees with the scan."""
    database = plyvel.DB(directory, create_if_missing=True, paranoid_checks=True, bloom_filter_bits=10)
    with closing(database):
        for key, value in database.iterator(verify_checksums=True):
            if database.get(key, verify_checksums=True) != value:
                sys.exit(f"a get of {key.hex()} differs from the scan")
            print(f"{key.hex()}:{value.hex()}")


def hold(directory: str) -> None:
    """Keeps the database open until standard input ends."""
    with closing(plyvel.DB(directory)):
        print("open", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    {"write": write, "read": read, "hold": hold}[sys.argv[1]](*sys.argv[2:])
