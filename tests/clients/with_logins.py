"""Logins: pylibmc with SASL, or pymemcache over TLS with the login that is spelled as a set."""

import ssl
import sys

import pylibmc
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

port, kind, *ca_file = sys.argv[1:]


def with_sasl(password):
    return pylibmc.Client([f"127.0.0.1:{port}"], binary=True, username="shop", password=password)


def with_text(password):
    context = ssl.create_default_context(cafile=ca_file[0])
    client = Client(("localhost", int(port)), tls_context=context, default_noreply=False)
    client.set("login", f"shop {password}")
    return client


log_in = {"sasl": with_sasl, "text": with_text}[kind]
client = log_in("sesame")
assert client.set(kind, b"x" * 100_000)
assert client.get(kind) == b"x" * 100_000
assert client.get("login") is None
try:
    log_in("a guess").get(kind)
except (pylibmc.Error, MemcacheClientError):
    pass
else:
    sys.exit("a wrong password was accepted")
