<?php

// PHP's session handler with locking. Processes race to count visits in one session, so a lock
// with two holders loses a visit.

declare(strict_types=1);

const VISITORS = 4;
const VISITS = 25;

[, $port, $protocol] = $argv;
$settings = [
    'session.save_handler' => 'memcached',
    'session.save_path' => "127.0.0.1:$port",
    'session.use_cookies' => '0',
    'session.cache_limiter' => '',
    'memcached.sess_binary_protocol' => $protocol === 'binary' ? '1' : '0',
    'memcached.sess_locking' => '1',
    'memcached.sess_lock_wait_min' => '1',
    'memcached.sess_lock_wait_max' => '5',
    'memcached.sess_lock_retries' => '10000',
    'memcached.sess_lock_expire' => '600',
];
foreach ($settings as $name => $value) {
    assert(ini_set($name, $value) !== false);
}
set_error_handler(fn (int $level, string $message) => throw new ErrorException($message));

$open = function (string $id): void {
    session_id($id);
    assert(session_start());
};

if (($argv[3] ?? '') === 'visitor') {
    foreach (range(1, VISITS) as $visit) {
        $open('shared');
        $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        session_write_close();
    }
    exit;
}

$visitor = [PHP_BINARY, '-d', 'zend.assertions=1', __FILE__, $port, $protocol, 'visitor'];
$start = fn (): array => array_map(fn () => proc_open($visitor, [], $pipes), range(1, VISITORS));
$finish = fn (array $visitors) => assert(array_filter(array_map('proc_close', $visitors)) === []);

$finish($start());
$open('leaving');
$_SESSION['user'] = 'someone';
session_write_close();
$open('leaving');
assert($_SESSION === ['user' => 'someone'] && session_destroy());

// The lock is held while the node dies, and others ask for it before it is released.
$open('shared');
fwrite(STDOUT, "half-way\n");
fgets(STDIN);
$visitors = $start();
$other = new Memcached();
$other->addServer('127.0.0.1', (int) $port);
assert(!$other->add(ini_get('memcached.sess_prefix') . 'lock.shared', '1'));
assert($other->getResultCode() === Memcached::RES_NOTSTORED);
$_SESSION['visits'] += 1;
session_write_close();
$finish($visitors);

$open('shared');
assert($_SESSION['visits'] === 2 * VISITORS * VISITS + 1);
session_write_close();
$open('leaving');
assert($_SESSION === []);
