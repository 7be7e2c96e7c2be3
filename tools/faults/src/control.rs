//! The socket that commands arrive on. A datagram needs no new descriptor, so it works when they have run out.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;

use crate::{Command, Injector};

const MAX_COMMAND_BYTES: usize = 1024;

/// Obeys commands on a thread of its own, whatever the server is stuck in.
pub fn listen(path: &Path, injector: Arc<Injector>) -> io::Result<()> {
    if std::fs::symlink_metadata(path).is_ok_and(|left| left.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let socket = UnixDatagram::bind(path)?;
    let serve = move || {
        loop {
            if let Err(error) = answer_one(&socket, &injector) {
                tracing::warn!("a fault command failed: {error}");
            }
        }
    };
    std::thread::Builder::new().name("faults".into()).spawn::<_, ()>(serve).map(drop)
}

fn answer_one(socket: &UnixDatagram, injector: &Injector) -> io::Result<()> {
    let mut datagram = [0; MAX_COMMAND_BYTES];
    let (length, sender) = socket.recv_from(&mut datagram)?;
    let command = serde_json::from_slice(&datagram[..length]);
    let _arming = matches!(command, Ok(Command::Trap { .. })).then(|| injector.traps.arming.lock());
    let obeyed = command.map_err(io::Error::from).and_then(|command| {
        tracing::info!("fault command: {command:?}");
        injector.obey(command)
    });
    let answer = obeyed.map(|()| injector.usage()).map_err(|error| error.to_string());
    socket.send_to_addr(&serde_json::to_vec(&answer)?, &sender).map(drop)
}
