//! A client that has yet to log in. It has one small buffer, and no way to the nodes.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::client::Ending;
use crate::metrics::{Event, Meter};
use crate::protocol::login::{Greeting, Intent, LONGEST_GREETING};
use crate::users::Users;

const TIME_TO_LOG_IN: Duration = Duration::from_secs(10);
const MOST_GREETINGS: usize = 8;

pub enum Login {
    Accepted,
    /// The connection is to be closed.
    Failed,
    /// The sidecar is stopping, and `unread` starts at a greeting.
    Interrupted(Ending),
}

/// Leaves in `unread` what has come after the login.
pub async fn log_in(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    unread: &mut Vec<u8>,
    users: &Users,
    meter: &Meter,
    mut ending: Pin<&mut impl Future<Output = Ending>>,
) -> Login {
    let exchange = async {
        let mut greetings = 0;
        while greetings < MOST_GREETINGS {
            let Some(greeting) = Greeting::parse(unread) else {
                let mut buffer = [0; LONGEST_GREETING];
                match tokio::select! {
                    biased;
                    ending = &mut ending => return Ok(Login::Interrupted(ending)),
                    count = stream.read(&mut buffer[unread.len()..]) => count?,
                } {
                    0 => break,
                    count => unread.extend_from_slice(&buffer[unread.len()..][..count]),
                }
                continue;
            };
            greetings += 1;
            let is_accepted = check(&greeting, users, meter);
            stream.write_all(&greeting.reply(is_accepted)).await?;
            stream.flush().await?;
            if greeting.intent == Intent::TooLong {
                break;
            }
            unread.drain(..greeting.length);
            if is_accepted {
                return Ok(Login::Accepted);
            }
        }
        io::Result::Ok(Login::Failed)
    };
    timeout(TIME_TO_LOG_IN, exchange).await.ok().and_then(Result::ok).unwrap_or(Login::Failed)
}

fn check(greeting: &Greeting, users: &Users, meter: &Meter) -> bool {
    let Intent::LogIn { user, password } = greeting.intent else { return false };
    let is_accepted = users.accept(user, password);
    meter.count(if is_accepted { Event::LoginAccepted } else { Event::LoginRefused });
    is_accepted
}
