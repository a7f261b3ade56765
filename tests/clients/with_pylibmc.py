"""pylibmc, which wraps libmemcached, on the protocol named by the second argument."""

import sys

import pylibmc

client = pylibmc.Client(
    [f"127.0.0.1:{sys.argv[1]}"],
    binary=sys.argv[2] == "binary",
    behaviors={"cas": True, "tcp_nodelay": True, "_poll_timeout": 30_000},
)
KEPT = {f"kept:{n}": {"n": n} for n in range(500)}


def raises(error, call, *arguments):
    try:
        call(*arguments)
    except error:
        return True
    return False


def exercise(key):
    assert client.get(key) is None
    assert raises(pylibmc.NotFound, client.incr, key)
    assert client.add(key, b"b")
    assert not client.add(key, b"x")
    assert client.append(key, b"c")
    assert client.prepend(key, b"a")
    value, token = client.gets(key)
    assert value == b"abc"
    assert client.cas(key, 10, token)
    assert not client.cas(key, 11, token)
    assert client.incr(key, 5) == 15
    assert client.decr(key, 3) == 12
    assert client.get(key) == 12
    assert client.set(key, "x" * 500_000, time=600, min_compress_len=1000)
    assert client.touch(key, 900)
    assert client.get(key) == "x" * 500_000
    assert client.delete(key)
    assert not client.delete(key)
    assert raises(pylibmc.TooBig, client.set, key, b"x" * 2_000_000)
    [(_, stats)] = client.get_stats()
    assert int(stats["cmd_get"]) > 0


exercise("before")
assert client.set_multi(KEPT) == []
assert client.set("gone", "soon")
assert client.delete("gone")
_, kept_token = client.gets("kept:0")

input("half-way\n")

assert client.get_multi([*KEPT, "gone"]) == KEPT
assert client.cas("kept:0", "changed", kept_token)
exercise("after")
assert client.flush_all()
assert client.get_multi(list(KEPT)) == {}
