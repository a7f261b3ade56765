<?php

// PHP's session handler with locking, on one session that several processes share.
//
// `log-in` begins the session. `visit` counts visits in it until standard input is closed, and
// prints each count. A lost session fails an assertion, and a lock with two holders repeats a count.

declare(strict_types=1);

[, $port, $protocol, $action] = $argv;
$settings = [
    'session.save_handler' => 'memcached',
    'session.save_path' => "127.0.0.1:$port",
    'session.use_cookies' => '0',
    'session.cache_limiter' => '',
    'memcached.sess_binary_protocol' => $protocol === 'binary' ? '1' : '0',
    'memcached.sess_locking' => '1',
    'memcached.sess_lock_wait_min' => '5',
    'memcached.sess_lock_wait_max' => '10',
    'memcached.sess_lock_retries' => '10000',
    'memcached.sess_lock_expire' => '600',
];
foreach ($settings as $name => $value) {
    assert(ini_set($name, $value) !== false);
}
set_error_handler(fn (int $level, string $message) => throw new ErrorException($message));
session_id('shared');

if ($action === 'log-in') {
    assert(session_start());
    $_SESSION = ['user' => 'someone', 'visits' => 0];
    assert(session_write_close());
    exit;
}

do {
    assert(session_start());
    assert(($_SESSION['user'] ?? null) === 'someone');
    $visits = ++$_SESSION['visits'];
    assert(session_write_close());
    fwrite(STDOUT, "$visits\n");
    // The pause lets the others have the lock.
    [$input, $none] = [[STDIN], null];
} while (stream_select($input, $none, $none, 0, 20_000) === 0);
