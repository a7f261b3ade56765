# frozen_string_literal: true

# Dalli, with SASL over TLS.

require 'dalli'
require 'openssl'

def log_in(password)
  context = OpenSSL::SSL::SSLContext.new
  context.set_params(ca_file: ARGV.fetch(1))
  Dalli::Client.new("localhost:#{ARGV.fetch(0)}",
                    username: 'shop', password: password, ssl_context: context, socket_timeout: 30)
end

client = log_in('sesame')
client.set('dalli', 'x' * 100_000)
raise 'the value is lost' unless client.get('dalli') == 'x' * 100_000

begin
  log_in('a guess').get('dalli')
  abort 'a wrong password was accepted'
rescue Dalli::DalliError
  exit
end
