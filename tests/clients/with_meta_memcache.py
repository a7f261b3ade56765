"""meta-memcache, on the meta protocol, with its leases, early recache and stale values."""

import sys
from concurrent.futures import ThreadPoolExecutor

from meta_memcache import (
    CacheClient,
    Key,
    RecachePolicy,
    ServerAddress,
    SetMode,
    StalePolicy,
    connection_pool_factory_builder,
)
from meta_memcache.protocol import RequestFlags

client = CacheClient.cache_client_from_servers(
    servers=[ServerAddress(host="127.0.0.1", port=int(sys.argv[1]))],
    connection_pool_factory_fn=connection_pool_factory_builder(recv_timeout=30),
)
KEPT = {Key(f"kept:{n}"): {"n": n} for n in range(500)}


def wins_lease(key):
    return client.meta_get(Key(key), RequestFlags(vivify_on_miss_ttl=600)).flags.win


def exercise(key):
    assert client.get(key) is None
    assert client.set(key, "first", ttl=600, set_mode=SetMode.ADD)
    assert not client.set(key, "second", ttl=600, set_mode=SetMode.ADD)
    assert client.get(key) == "first"
    assert client.set(key, "third", ttl=600, set_mode=SetMode.REPLACE)

    # The one reader who is to refill an item is told that it is missing.
    early = RecachePolicy(ttl=900)
    assert [client.get(key, recache_policy=early) for _ in range(2)] == [None, "third"]
    assert client.delete(key, stale_policy=StalePolicy(mark_stale_on_deletion_ttl=600))
    assert [client.get(key) for _ in range(2)] == [None, "third"]

    assert client.touch(key, ttl=900)
    assert client.delete(key)
    assert client.delta_initialize_and_get(key, 1, initial_value=10, initial_ttl=600) == 10
    assert client.delta_and_get(key, 5) == 15
    assert [wins_lease(f"lease:{key}") for _ in range(2)] == [True, False]


def count_by_swapping(_worker):
    """It stores without a condition if a token does not fit 32 bits."""
    swaps = 0
    while swaps < 100:
        count, token = client.get_cas("count")
        swaps += client.set("count", count + 1, ttl=600, cas_token=token)


def race():
    assert client.set("count", 0, ttl=600)
    with ThreadPoolExecutor(4) as workers:
        list(workers.map(count_by_swapping, range(4)))
    assert client.get("count") == 400


race()
exercise("before")
for kept_key, kept_value in KEPT.items():
    assert client.set(kept_key, kept_value, ttl=600)

input("half-way\n")

assert client.multi_get(list(KEPT)) == KEPT
assert not wins_lease("lease:before")
exercise("after, in base64: \N{SNOWMAN}")
race()
