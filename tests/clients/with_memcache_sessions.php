<?php

// The session handler of PHP's memcache extension. It sends its lock together with its read of the
// session, and its write together with its unlock, so any change of their order loses a visit.

declare(strict_types=1);

const VISITORS = 4;
const VISITS = 40;

[, $port, $protocol] = $argv;
$settings = [
    'session.save_handler' => 'memcache',
    'session.save_path' => "tcp://127.0.0.1:$port?timeout=30",
    'session.use_cookies' => '0',
    'session.cache_limiter' => '',
    'memcache.protocol' => $protocol === 'binary' ? 'binary' : 'ascii',
    'memcache.lock_timeout' => '600',
];
foreach ($settings as $name => $value) {
    assert(ini_set($name, $value) !== false);
}
set_error_handler(fn (int $level, string $message) => throw new ErrorException($message));

$open = function (): void {
    session_id('shared');
    assert(session_start());
};

if (($argv[3] ?? '') === 'visitor') {
    foreach (range(1, VISITS) as $visit) {
        $open();
        $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        session_write_close();
        // Leaves the others a chance at the lock, so that it changes hands often.
        usleep(2000);
    }
    exit;
}

$visitor = [PHP_BINARY, '-d', 'zend.assertions=1', __FILE__, $port, $protocol, 'visitor'];
$start = fn (): array => array_map(fn () => proc_open($visitor, [], $pipes), range(1, VISITORS));
$finish = fn (array $visitors) => assert(array_filter(array_map('proc_close', $visitors)) === []);

$finish($start());

// The lock is held while the node dies, and others ask for it before it is released.
$open();
assert($_SESSION['visits'] === VISITORS * VISITS);
fwrite(STDOUT, "half-way\n");
fgets(STDIN);
$visitors = $start();
$_SESSION['visits'] += 1;
session_write_close();
$finish($visitors);

$open();
assert($_SESSION['visits'] === 2 * VISITORS * VISITS + 1);
session_write_close();
