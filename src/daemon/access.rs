//! Who may connect to a Unix socket.

use std::fs::{Permissions, set_permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use crate::config::{Clients, Mode};

#[derive(Clone, Copy, Default)]
pub struct Access {
    mode: Option<Mode>,
    group: Option<u32>,
}

impl Access {
    pub fn new(clients: &Clients) -> io::Result<Self> {
        let find = |name: &str| {
            let group = name.parse().ok().or_else(|| Some(uzers::get_group_by_name(name)?.gid()));
            group.ok_or_else(|| {
                io::Error::other(format!("clients.socket_group: there is no group {name:?}"))
            })
        };
        let group = clients.socket_group.as_deref().map(find).transpose()?;
        Ok(Self { mode: clients.socket_mode, group })
    }

    pub fn apply_to(self, socket: &Path) -> io::Result<()> {
        if self.group.is_some() {
            chown(socket, None, self.group).map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("cannot give it clients.socket_group: {error}"),
                )
            })?;
        }
        self.mode.map_or(Ok(()), |Mode(mode)| set_permissions(socket, Permissions::from_mode(mode)))
    }
}
