<?php

// PHP's memcached extension, on the protocol named by the second argument.

declare(strict_types=1);

$client = new Memcached();
$client->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $argv[2] === 'binary',
    Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_POLL_TIMEOUT => 30000,
]);
$client->addServer('127.0.0.1', (int) $argv[1]);

$token = fn (string $key) => $client->get($key, null, Memcached::GET_EXTENDED)['cas'];
$failed = fn (mixed $result, int $code): bool => $result === false && $client->getResultCode() === $code;

$exercise = function (string $key) use ($client, $token, $failed): void {
    assert($failed($client->get($key), Memcached::RES_NOTFOUND));
    $client->setOption(Memcached::OPT_COMPRESSION, false);
    assert($client->add($key, 'b', 600));
    assert(!$client->add($key, 'x'));
    assert($client->append($key, 'c') && $client->prepend($key, 'a'));
    assert($client->get($key) === 'abc');
    $old = $token($key);
    assert($client->cas($old, $key, 10));
    assert($failed($client->cas($old, $key, 11), Memcached::RES_DATA_EXISTS));
    assert($client->increment($key, 5) === 15 && $client->decrement($key, 3) === 12);
    assert($failed($client->set($key, str_repeat('x', 2000000)), Memcached::RES_E2BIG));
    $client->setOption(Memcached::OPT_COMPRESSION, true);
    assert($client->set($key, str_repeat('x', 500000)) && $client->touch($key, 900));
    assert($client->get($key) === str_repeat('x', 500000));
    assert($client->delete($key));
    assert($failed($client->delete($key), Memcached::RES_NOTFOUND));
    assert(current($client->getStats())['cmd_get'] > 0);
    assert(str_starts_with(current($client->getVersion()), '1.6.'));
};

$kept = [];
foreach (range(0, 499) as $n) {
    $kept["kept:$n"] = ['n' => $n];
}

$exercise('before');
assert($client->setMulti($kept));
assert($client->set('gone', 'soon') && $client->delete('gone'));
$keptToken = $token('kept:0');

echo "half-way\n";
fgets(STDIN);

assert($client->getMulti([...array_keys($kept), 'gone']) == $kept);
assert($client->cas($keptToken, 'kept:0', 'changed'));
$exercise('after');
assert($client->flush());
assert($client->getMulti(array_keys($kept)) === []);
