//! `disco companion`: sleeps beside a server, and evicts it from the cluster the moment that its process is gone.
//!
//! Its proof is the kernel's (I18): the pipe from the server has closed, and the server is no longer its parent. A frozen
//! server shows neither, and neither does one that is cut off.

use std::io::{self, Write};
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, ChildStdin, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::Duration;

use disco_coordinator::{backend, evict_dead};
use disco_proto::ids::IncarnationId;
use disco_proto::secret::Secret;
use disco_proto::timing::{COMPANION_WAIT, LONG_RETRY};
use disco_server::{Companion, ServeOptions};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::time::timeout;

use super::logging::{self, Format};
use crate::failure::Failure;
use crate::process::{runtime, this_program};

/// A process closes its files a moment before it has ended.
const LOOK_AGAIN: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    parent: u32,
    #[arg(long, value_parser = Format::parse)]
    log_format: Format,
}

/// The server's end. The pipe carries lines: the coordinator and its login, and then each incarnation or an empty one.
struct Pipe {
    opening: String,
    incarnation: Option<IncarnationId>,
    input: Option<ChildStdin>,
}

/// Keeps a companion running for the life of this process. Without one a failover only takes longer.
pub fn start(options: &ServeOptions, format: Format) -> Companion {
    let login = options.security.coordinator_login.as_ref().map(Secret::expose);
    let opening = serde_json::json!([options.coordinator, login]).to_string();
    let pipe = Arc::new(Mutex::new(Pipe { opening, incarnation: None, input: None }));
    let (shared, mut running) = (pipe.clone(), spawn(&pipe, format));
    let keep_running = move || {
        let mut has_failed = false;
        loop {
            let ended = running.and_then(|mut child| child.wait());
            match &ended {
                Ok(status) => tracing::warn!("the companion process ended ({status}), and is started again"),
                Err(error) if !has_failed => {
                    tracing::warn!("there is no companion, so a crash costs a lease: {error}")
                }
                Err(_) => {}
            }
            has_failed = ended.is_err();
            thread::sleep(LONG_RETRY);
            running = spawn(&shared, format);
        }
    };
    drop(thread::Builder::new().name("companion".into()).spawn(keep_running));
    Companion::new(move |incarnation| {
        let mut pipe = pipe.lock();
        pipe.incarnation = incarnation;
        pipe.send_incarnation();
    })
}

fn spawn(pipe: &Mutex<Pipe>, format: Format) -> io::Result<Child> {
    let mut command = this_program()?;
    command.args(["companion", "--parent", &std::process::id().to_string(), "--log-format", format.name()]);
    // In a group of its own, it outlives a signal to the server's.
    let mut child = command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
    let mut input = child.stdin.take().ok_or(io::ErrorKind::BrokenPipe)?;
    let mut pipe = pipe.lock();
    writeln!(input, "{}", pipe.opening)?;
    rustix::io::ioctl_fionbio(&input, true)?;
    pipe.input = Some(input);
    pipe.send_incarnation();
    Ok(child)
}

impl Pipe {
    /// A companion that misses a line evicts an incarnation that has ended already.
    fn send_incarnation(&mut self) {
        let line = self.incarnation.map_or("\n".to_owned(), |id| format!("{id}\n"));
        let _ = self.input.as_mut().map(|input| input.write(line.as_bytes()));
    }
}

pub fn run(Args { parent, log_format }: Args) -> Result<(), Failure> {
    let unusable =
        |error: io::Error| Failure::Refused(format!("only `disco serve` starts a companion: {error}"));
    // When a server dies, systemd sends SIGTERM to all that is left of its service.
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::new(AtomicBool::new(false))).map_err(unusable)?;
    }
    // `top` would show it as `exe`.
    let _ = std::fs::write("/proc/self/comm", "disco-companion");
    if parent_id() != parent {
        return Ok(());
    }
    let mut lines = io::stdin().lines();
    let Some(opening) = lines.next().transpose().map_err(unusable)? else { return Ok(()) };
    let (url, login): (String, Option<String>) =
        serde_json::from_str(&opening).map_err(|_| unusable(io::ErrorKind::InvalidData.into()))?;
    let last = lines.try_fold(String::new(), |_, line| line).map_err(unusable)?;
    let Ok(id) = last.parse::<IncarnationId>() else { return Ok(()) };
    while parent_id() == parent {
        thread::sleep(LOOK_AGAIN);
    }
    logging::start("info", log_format)?;
    runtime()?.block_on(async {
        let coordinator = backend::connect_as(&url, login.map(Secret::new))?;
        match timeout(COMPANION_WAIT, evict_dead(&*coordinator, id)).await {
            Ok(true) => {
                tracing::info!("the server's process is gone, so incarnation {id} was evicted at once")
            }
            Ok(false) => {}
            Err(_) => tracing::warn!("the server's process is gone, and the coordinator does not answer"),
        }
        Ok(())
    })
}
