"""pymemcache, on the text protocol. Its stores use noreply unless told otherwise."""

import sys

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

client = Client(("127.0.0.1", int(sys.argv[1])), serde=serde.pickle_serde, timeout=30)
KEPT = {f"kept:{n}": {"n": n} for n in range(500)}


def error_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except (MemcacheClientError, MemcacheServerError) as error:
        return str(error)
    return "no error"


def exercise(key):
    assert client.get(key) is None
    assert client.add(key, b"b", noreply=False)
    assert not client.add(key, b"x", noreply=False)
    client.append(key, b"c")
    client.prepend(key, b"a")
    value, token = client.gets(key)
    assert value == b"abc"
    assert client.cas(key, b"10", token) is True
    assert client.cas(key, b"11", token) is False
    assert client.incr(key, 5) == 15
    assert client.decr(key, 100) == 0
    assert client.replace(key, b"x" * 500_000, expire=600, noreply=False)
    assert client.touch(key, 900, noreply=False)
    assert client.get(key) == b"x" * 500_000
    assert "non-numeric" in error_of(client.incr, key, 1)
    assert client.delete(key, noreply=False)
    assert client.cas(key, b"12", token) is None
    assert "too large" in error_of(client.set, key, b"x" * 2_000_000, noreply=False)
    assert client.version().startswith(b"1.6.")
    assert client.stats()[b"cmd_get"] > 0
    assert client.stats("settings")[b"item_size_max"] == 1024 * 1024


exercise("before")
client.set_many(KEPT)
client.set("gone", "soon")
client.delete("gone")
_, kept_token = client.gets("kept:0")

input("half-way\n")

assert client.get_many([*KEPT, "gone"]) == KEPT
assert client.cas("kept:0", "changed", kept_token) is True
exercise("after")
assert client.flush_all(noreply=False)
assert client.get_many(KEPT) == {}
