//! A path to a real memcached, on which a test can replace lines in either direction.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;

use super::{Memcached, fake_server};

/// Each closure gives what to send in place of a line, or `None` to pass the line on. `command`
/// also gets the connection that the line came on, and each connection has its own clone of
/// `reply`. A value's lines are shown to them too.
pub fn rewriting_path(
    server: &Memcached,
    command: impl Fn(&str, &TcpStream) -> Option<String> + Send + Sync + 'static,
    reply: impl FnMut(&str) -> Option<String> + Clone + Send + Sync + 'static,
) -> SocketAddr {
    let target = server.address;
    fake_server(move |near| {
        let far = TcpStream::connect(target)?;
        let mut replies = BufReader::new(far.try_clone()?);
        let to_near = near.get_ref().try_clone()?;
        let reply = reply.clone();
        thread::spawn(move || relay_lines(&mut replies, to_near, reply));
        let sender = near.get_ref().try_clone()?;
        relay_lines(near, far, |line| command(line, &sender))
    })
}

fn relay_lines(
    from: &mut BufReader<TcpStream>,
    mut to: TcpStream,
    mut rewrite: impl FnMut(&str) -> Option<String>,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut line = Vec::new();
    while from.read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
        let other = rewrite(&String::from_utf8_lossy(&line));
        to.write_all(other.as_ref().map_or(&line, String::as_bytes))?;
        line.clear();
    }
    to.shutdown(Shutdown::Both)
}
