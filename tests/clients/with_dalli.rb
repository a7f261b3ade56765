# frozen_string_literal: true

# Dalli, on the binary protocol.

require 'dalli'

CLIENT = Dalli::Client.new("127.0.0.1:#{ARGV.fetch(0)}", socket_timeout: 30)
KEPT = (0...500).to_h { |n| ["kept:#{n}", { n: n }] }

def check(wanted, got)
  raise "wanted #{wanted.inspect}, got #{got.inspect}" unless wanted == got
end

def exercise_stores(key)
  CLIENT.replace(key, 'x')
  check Integer, CLIENT.add(key, 'b', 600, raw: true).class
  check false, CLIENT.add(key, 'x')
  CLIENT.append(key, 'c')
  CLIENT.prepend(key, 'a')
  check 'abc', CLIENT.gat(key, 900)
  check true, CLIENT.touch(key, 600)
end

def exercise_tokens(key)
  _, token = CLIENT.get_cas(key)
  CLIENT.cas(key) { |value| [value] }
  check false, CLIENT.set_cas(key, 'late', token)
  check false, CLIENT.delete_cas(key, token)
  check ['abc'], CLIENT.get(key)
  check true, CLIENT.delete(key)
end

def exercise_counters(key)
  check nil, CLIENT.incr(key)
  check 10, CLIENT.incr(key, 1, 600, 10)
  check 15, CLIENT.incr(key, 5)
  check 0, CLIENT.decr(key, 100)
end

def exercise(key)
  exercise_stores(key)
  exercise_tokens(key)
  exercise_counters(key)
  check true, CLIENT.stats.values.first.fetch('cmd_get').to_i.positive?
  check true, CLIENT.version.values.first.start_with?('1.6.')
end

exercise('before')
CLIENT.multi { KEPT.each { |key, value| CLIENT.set(key, value) } }
CLIENT.set('gone', 'soon')
CLIENT.delete('gone')
_, token = CLIENT.get_cas('kept:0')

puts 'half-way'
$stdout.flush
$stdin.readline

check KEPT, CLIENT.get_multi(*KEPT.keys, 'gone')
check Integer, CLIENT.set_cas('kept:0', 'changed', token).class
exercise('after, with spaces')
CLIENT.flush
check({}, CLIENT.get_multi(*KEPT.keys))
