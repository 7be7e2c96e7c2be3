//! Internal to DISCO, with no stable API: a server that breaks on command, for tests and `disco chaos`.
//!
//! Only [`serve`] leads here. [`disco_server::serve`] wraps nothing and opens no control socket, so no flag, variable or
//! file can make an ordinary server misbehave.

mod command;
mod control;
mod disk;
mod local;
mod mount;
mod peers;
mod power;
mod trap;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::command::{Action, Command, Delays, DiskFault, DiskUsage, Usage};
use self::disk::Disk;
use self::local::FaultyLocal;
use self::mount::FaultyMount;
use self::peers::ProxiedPeers;
use self::power::Unsynced;
use self::trap::{Trap, Traps};
pub use disco_server::Point;
use disco_server::{Companion, Environment, Error, Hook, ServeOptions};

#[derive(Clone, Debug)]
pub struct FaultOptions {
    /// A Unix datagram socket to make. Each datagram is a [`Command`] in JSON, answered with the [`Usage`].
    pub control: PathBuf,
    /// Carried out before the server does anything.
    pub at_start: Vec<Command>,
    /// Other servers are dialled this many ports above the one they advertise, where a proxy stands.
    pub peer_port_offset: u16,
}

/// The file to which a trap appends its point's name, just before it acts.
pub fn proof_file(control: &Path) -> PathBuf {
    control.with_extension("fired")
}

/// As [`disco_server::serve`], with every disk and peer behind a layer that injects faults.
pub fn serve(
    options: ServeOptions,
    faults: FaultOptions,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<(), Error> {
    let start = || {
        let injector = Arc::new(Injector::new(&faults.control, options.companion.clone())?);
        faults.at_start.iter().try_for_each(|&command| injector.obey(command))?;
        control::listen(&faults.control, injector.clone()).map(|()| injector)
    };
    let injector = start().map_err(|error: io::Error| {
        Error::Refused(format!("cannot take commands at {}: {error}", faults.control.display()))
    })?;
    let wrap = move |env| injector.wrap(env, faults.peer_port_offset);
    disco_server::serve_wrapped(options, Box::pin(stop), Box::new(wrap))
}

struct Injector {
    mount: Arc<Disk>,
    local: Arc<Disk>,
    unsynced: Arc<Unsynced>,
    traps: Traps,
    companion: Companion,
    usual_open_files: Rlimit,
}

impl Injector {
    fn new(control: &Path, companion: Companion) -> io::Result<Self> {
        Ok(Self {
            mount: Arc::default(),
            local: Arc::default(),
            unsynced: Arc::default(),
            traps: Traps::new(&proof_file(control))?,
            companion,
            usual_open_files: getrlimit(Resource::Nofile),
        })
    }

    fn wrap(self: Arc<Self>, env: Environment, peer_port_offset: u16) -> Environment {
        let (disk, unsynced) = (self.mount.clone(), self.unsynced.clone());
        Environment {
            mount: env.mount.clone().wrapped(|real| Arc::new(FaultyMount { real, disk, unsynced })),
            local_wrapper: Some(Arc::new(FaultyLocal(self.local.clone()))),
            peers: Arc::new(ProxiedPeers { real: env.peers.clone(), port_offset: peer_port_offset }),
            hook: Hook::new(move |point| self.pass(point)),
            ..env
        }
    }

    fn obey(&self, command: Command) -> io::Result<()> {
        match command {
            Command::Trap { point, nth, action } => {
                *self.traps.armed.lock() = Some(Trap { point, passings_left: nth, action })
            }
            Command::Disarm => *self.traps.armed.lock() = None,
            Command::Mount(fault) => self.mount.set(fault),
            Command::Local(fault) => self.local.set(fault),
            Command::OpenFiles(limit) => self.limit_open_files(limit)?,
            Command::PowerOff => {
                self.unsynced.catch_a_write();
                self.lose_power()
            }
            Command::Report => {}
        }
        Ok(())
    }

    fn usage(&self) -> Usage {
        Usage { mount: self.mount.usage(), local: self.local.usage() }
    }

    fn pass(&self, point: Point) {
        match self.traps.pass(point) {
            Some(Action::Crash) => trap::crash(),
            Some(Action::Freeze) => trap::freeze(),
            Some(Action::PowerOff) => self.lose_power(),
            None => {}
        }
    }

    fn limit_open_files(&self, limit: Option<u64>) -> io::Result<()> {
        let usual = self.usual_open_files;
        Ok(setrlimit(Resource::Nofile, Rlimit { current: limit.or(usual.current), ..usual })?)
    }

    fn lose_power(&self) -> ! {
        // Cutting a file short takes a descriptor.
        self.limit_open_files(None).ok();
        self.unsynced.lose();
        // It would lose power too.
        self.companion.tell(None);
        trap::crash()
    }
}
