//! Which changes a running process can take.

use std::mem::replace;

use crate::config::Config;

/// Puts back in `next` what only a restart can change, and returns those keys.
pub fn keep_fixed(running: &Config, next: &mut Config) -> Result<Vec<&'static str>, &'static str> {
    fn keep<T: Clone + PartialEq>(running: &T, next: &mut T) -> bool {
        replace(next, running.clone()) != *running
    }
    if next.has_embedded_nodes() != running.has_embedded_nodes() {
        return Err("source: a switch between embedded and real nodes needs a restart");
    }
    let changes = [
        ("listen", keep(&running.listen, &mut next.listen)),
        ("admin.listen", keep(&running.admin.listen, &mut next.admin.listen)),
        ("threads", keep(&running.threads, &mut next.threads)),
        ("clients.socket_mode", keep(&running.clients.socket_mode, &mut next.clients.socket_mode)),
        (
            "clients.socket_group",
            keep(&running.clients.socket_group, &mut next.clients.socket_group),
        ),
        ("log.format", keep(&running.log.format, &mut next.log.format)),
    ];
    Ok(changes.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{LogFormat, SourceTable};
    use crate::node::Address;

    fn on_a_node() -> Config {
        let sources = vec![SourceTable::of_nodes(&[Address::loopback(1)], false)];
        Config { sources, ..Config::default() }
    }

    #[test]
    fn keys_that_need_a_restart_keep_their_values_and_the_rest_change() {
        let running = on_a_node();
        let mut next = Config { threads: 99, max_connections: 5, ..on_a_node() };
        next.listen = vec!["unix:a".parse().unwrap()];
        next.admin.listen = Address::loopback(2);
        next.log.format = LogFormat::Json;
        let kept = keep_fixed(&running, &mut next).unwrap();
        assert_eq!(kept, ["listen", "admin.listen", "threads", "log.format"]);
        assert_eq!(next, Config { max_connections: 5, ..running });
    }

    #[test]
    fn real_and_embedded_nodes_are_never_swapped() {
        let embedded = || Config { sources: vec![SourceTable::embedded()], ..Config::default() };
        assert!(keep_fixed(&on_a_node(), &mut embedded()).is_err());
        assert!(keep_fixed(&embedded(), &mut on_a_node()).is_err());
    }
}
