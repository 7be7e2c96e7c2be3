//! The server processes of `disco dev`.

use std::fmt;
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use futures::future::select_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::home::Home;
use crate::failure::Failure;

const STOP_TIMEOUT: Duration = Duration::from_secs(60);
/// They would lock `disco dev` out of its own servers.
const SECURITY_VARIABLES: [&str; 6] = [
    "DISCO_TLS_CERT",
    "DISCO_TLS_KEY",
    "DISCO_TLS_CA",
    "DISCO_TLS_CLIENT_CA",
    "DISCO_ACCESS_FILE",
    "DISCO_CLUSTER_KEY_FILE",
];

/// Those that still run.
#[derive(Default)]
pub struct Servers(Vec<Server>);

struct Server {
    child: Child,
    address: SocketAddr,
    log: PathBuf,
}

pub struct Exit {
    server: Server,
    status: io::Result<ExitStatus>,
}

impl Servers {
    pub fn start(
        &mut self,
        home: &Home,
        number: u16,
        address: SocketAddr,
        etcd: Option<SocketAddr>,
    ) -> Result<(), Failure> {
        let local = home.dir.join(format!("server-{number}"));
        let log = local.with_extension("log");
        let spawn = || {
            let mut serve = Command::new(std::env::current_exe()?);
            serve.args(["serve", "--coordinator", &home.claim.coordinator_url]);
            serve.arg("--shared").arg(&home.shared);
            serve.arg("--local").arg(std::path::absolute(&local)?);
            serve.args(["--listen", &address.to_string(), "--http", "127.0.0.1:0"]);
            serve.env("DISCO_ETCD_LISTEN", etcd.map(|etcd| etcd.to_string()).unwrap_or_default());
            serve.args(["--parent", &std::process::id().to_string()]);
            serve.env_remove("DISCO_ADVERTISE").env_remove("DISCO_CONFIG").env_remove("NOTIFY_SOCKET");
            SECURITY_VARIABLES.iter().fold(&mut serve, Command::env_remove);
            serve.envs(home.auth.path().map(|path| ("DISCO_COORDINATOR_AUTH_FILE", path)));
            // In our process group it would get Ctrl-C too, and take our SIGTERM for a second signal.
            serve.process_group(0);
            serve.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?).spawn()
        };
        let child = spawn()
            .map_err(|error| Failure::Unavailable(format!("cannot start server {number}: {error}")))?;
        self.0.push(Server { child, address, log });
        Ok(())
    }

    pub fn pids(&self) -> Vec<u32> {
        self.0.iter().filter_map(|server| server.child.id()).collect()
    }

    /// Safe to cancel. Never returns once no server is left.
    pub async fn next_exit(&mut self) -> Exit {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let (status, index, _) =
            select_all(self.0.iter_mut().map(|server| Box::pin(server.child.wait()))).await;
        Exit { server: self.0.remove(index), status }
    }

    /// Asks every server to stop, frozen ones too, and waits until they have.
    pub async fn stop(&mut self) -> Result<(), Failure> {
        for pid in self.pids().into_iter().filter_map(|pid| Pid::from_raw(pid.try_into().ok()?)) {
            kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT)).ok();
        }
        let mut outcome = Ok(());
        while !self.0.is_empty() {
            let stuck =
                |_| Failure::Unavailable(format!("killed the servers that did not stop in {STOP_TIMEOUT:?}"));
            let exit = timeout(STOP_TIMEOUT, self.next_exit()).await.map_err(stuck)?;
            // One that died of a signal was killed by the user, or had not yet begun to serve.
            if !matches!(exit.code(), None | Some(0)) {
                outcome = outcome.and(Err(exit.into_failure()));
            }
        }
        outcome
    }

    pub async fn kill(&mut self) {
        for mut server in self.0.drain(..) {
            server.child.kill().await.ok();
        }
    }
}

impl Exit {
    fn code(&self) -> Option<i32> {
        self.status.as_ref().ok()?.code()
    }

    /// With the last line of the server's log.
    pub fn into_failure(self) -> Failure {
        let log = std::fs::read(&self.server.log).unwrap_or_default();
        let message =
            format!("{self}:\n{}", String::from_utf8_lossy(&log).lines().last().unwrap_or_default());
        if self.code() == Some(2) { Failure::Refused(message) } else { Failure::Unavailable(message) }
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let status = self.status.as_ref().map_or_else(ToString::to_string, ToString::to_string);
        write!(f, "the server on {} ended ({status}; its log is {:?})", self.server.address, self.server.log)
    }
}
