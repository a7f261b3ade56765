//! One list from many. A memcached that counted twice would be a majority by itself.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::node::Member;

/// Two entries that share any of these are one node.
#[derive(PartialEq, Eq, Hash)]
enum Alias<'a> {
    Name(&'a str),
    Host(&'a str, u16),
    Socket(SocketAddr),
}

fn aliases(Member { name, address, .. }: &Member) -> Vec<Alias<'_>> {
    let socket = address.socket();
    // The nodes of a dns source are named for their sockets, and all have the same host.
    let owns_host = socket.is_none_or(|socket| socket.to_string() != *name);
    let host = owns_host.then_some(Alias::Host(&address.host, address.port));
    [Some(Alias::Name(name)), host, socket.map(Alias::Socket)].into_iter().flatten().collect()
}

/// Sorted by name. The first entry for a node counts; a later one can only add its zone, or make it
/// a witness.
pub fn merge<'a>(listed: impl IntoIterator<Item = &'a Member>) -> Vec<Member> {
    let (mut merged, mut known) = (Vec::<Member>::new(), HashMap::new());
    for member in listed {
        let aliases = aliases(member);
        let index = aliases.iter().find_map(|alias| known.get(alias).copied());
        let index = index.unwrap_or_else(|| {
            merged.push(member.clone());
            merged.len() - 1
        });
        if merged[index].zone.is_none() {
            merged[index].zone.clone_from(&member.zone);
        }
        merged[index].is_witness |= member.is_witness;
        for alias in aliases {
            known.entry(alias).or_insert(index);
        }
    }
    merged.sort();
    merged
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Address;

    fn member(name: &str, address: &str, ip: &str) -> Member {
        let address = Address { ip: ip.parse().ok(), ..address.parse().unwrap() };
        Member { name: name.into(), address, zone: None, is_witness: false }
    }

    #[test]
    fn a_node_named_twice_counts_once() {
        let first = member("a", "a.test:1", "127.0.0.1");
        for again in [
            member("a", "other.test:2", ""),
            member("b", "a.test:1", ""),
            member("b", "127.0.0.1:1", ""),
            member("127.0.0.1:1", "all.test:1", "127.0.0.1"),
        ] {
            let again = Member { zone: Some("z".into()), ..again };
            let expected = Member { zone: Some("z".into()), ..first.clone() };
            assert_eq!(merge([&first, &again]), [expected], "{again:?}");
        }
    }

    #[test]
    fn nodes_that_share_only_a_host_or_a_dns_name_stay_apart() {
        let nodes = [
            member("127.0.0.1:1", "all.test:1", "127.0.0.1"),
            member("[::1]:1", "all.test:1", "::1"),
            member("a", "a.test:1", ""),
            member("b", "a.test:2", ""),
        ];
        assert_eq!(merge(nodes.iter().rev()), nodes);
    }
}
