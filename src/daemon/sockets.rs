//! All the listeners of the process.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use tracing::{info, warn};

use super::access::Access;
use super::hand_over::{Successor, meeting_address};
use super::listener::{Listener, Resolved};
use crate::config::{Config, Listen};

pub struct Sockets {
    pub clients: Vec<Listener>,
    pub admin: Rc<[Listener]>,
    /// Where a sidecar that is to replace this one connects.
    successors: Vec<Listener>,
    /// A successor holds the listeners too.
    is_offered: Cell<bool>,
}

impl Sockets {
    /// Uses the `inherited` listeners that have the right addresses, and closes the others.
    pub fn open(config: &Config, mut inherited: Vec<Listener>) -> io::Result<Self> {
        let clients = Vec::from_iter(config.listen.iter().map(Resolved::new));
        let admin = vec![Resolved::new(&Listen::Tcp(config.admin.listen.clone()))];
        let mut wanted =
            Vec::from_iter(clients.iter().chain(&admin).flat_map(Resolved::sockets).cloned());
        wanted.extend(Vec::from_iter(wanted.iter().flat_map(meeting_address)));
        // First, since one of them may be in the way of an address that has changed.
        inherited.retain(|listener| {
            let is_wanted = wanted.contains(&listener.address);
            if !is_wanted && !listener.is_ours {
                warn!(
                    "systemd listens on {listener}, which is neither in `listen` nor \
                     `admin.listen`, so clients wait there in vain; change the socket unit or the \
                     config file"
                );
            }
            is_wanted && !listener.has_lost_its_file()
        });
        let setting = "--listen or the key `listen`";
        let clients =
            Listener::open_all(clients, setting, Access::new(&config.clients)?, &mut inherited)?;
        let has_login = config.clients.auth.is_some();
        if !has_login && config.clients.tls.as_ref().is_none_or(|tls| tls.ca_file.is_none()) {
            warn_if_exposed(&clients, setting);
        }
        let setting = "--admin-listen or the key `admin.listen`";
        let admin: Rc<[_]> =
            Listener::open_all(admin, setting, Access::default(), &mut inherited)?.into();
        if !has_login {
            warn_if_exposed(&admin, setting);
        }
        let mut successors = Vec::new();
        for listener in &clients {
            match Listener::open(
                &meeting_address(&listener.address)?,
                false,
                Access::default(),
                &mut inherited,
            ) {
                Ok(meeting) => successors.push(meeting),
                Err(error) => warn!("--replace will not find this sidecar on {listener}: {error}"),
            }
        }
        Ok(Self { clients, admin, successors, is_offered: Cell::new(false) })
    }

    pub fn all(&self) -> Vec<&Listener> {
        self.clients.iter().chain(&*self.admin).chain(&self.successors).collect()
    }

    /// Offers the listeners to each successor that comes, until one is ready.
    pub async fn wait_for_successor(&self) -> Successor {
        loop {
            let mut successor = Successor::meet(&self.successors).await;
            self.is_offered.set(true);
            if successor.offer(&self.all()).await {
                return successor;
            }
            self.is_offered.set(false);
            info!("a new sidecar did not get ready to take over, so this one goes on");
        }
    }

    /// Leaves them if a successor is still getting ready, since that will listen on them.
    pub fn remove_files(&self) {
        if !self.is_offered.get() {
            self.clients.iter().for_each(Listener::remove_file);
        }
    }
}

fn warn_if_exposed(listeners: &[Listener], setting: &str) {
    for listener in listeners.iter().filter(|listener| listener.is_open_to_other_hosts()) {
        warn!(
            "{listener} is open to other hosts, and there is no authentication; add \
             [clients.auth], keep it behind a firewall, or move it to loopback with {setting}"
        );
    }
}
