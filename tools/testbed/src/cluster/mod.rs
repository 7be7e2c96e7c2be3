//! A throwaway cluster of real `disco` processes on this machine.

mod coordinator;
mod faults;
pub(crate) mod network;
mod plan;
mod secrets;
mod status;
mod store;
pub(crate) mod wall_clock;

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use disco_proto::v1::GetStatusResponse;
use tempfile::TempDir;

pub use self::coordinator::{Backend, Coordinator};
pub use self::plan::Plan;
pub use self::secrets::{Authority, Secrets};
pub use self::status::{is_settled, status_at, status_through};
pub use self::store::Store;
use crate::{Ports, Process, Signal, s3, wait};

const SHOWN_LOG_LINES: usize = 40;

/// Servers are numbered from 0, and keep their number, address and directory when they restart.
///
/// Dropping it kills every process and removes every file. In a panic, the logs are shown and kept.
pub struct Cluster {
    plan: Plan,
    servers: Vec<Server>,
    routes: Vec<network::Route>,
    coordinator: Coordinator,
    bucket: Option<s3::Server>,
    secrets: Option<Secrets>,
    dir: TempDir,
    logs: TempDir,
    sockets: TempDir,
}

struct Server {
    process: Option<Process>,
    frozen: bool,
    ports: Ports,
    /// For etcd's API: the clients' proxy, if there is one, and then the server's own.
    etcd_ports: Option<Ports>,
    bucket_link: Option<s3::Proxy>,
    leftovers: Option<wall_clock::Leftovers>,
}

impl Cluster {
    pub fn address(&self, server: usize) -> String {
        self.servers[server].ports.address(0).to_string()
    }

    /// The same, but past any proxy.
    pub fn direct_address(&self, server: usize) -> String {
        let port = if self.plan.proxied { network::LISTEN_PORT } else { 0 };
        self.servers[server].ports.address(port).to_string()
    }

    /// The address of every server, up or down.
    pub fn endpoints(&self) -> Vec<String> {
        (0..self.servers.len()).map(|server| self.address(server)).collect()
    }

    /// Of a cluster whose plan has [`etcd`](Plan::etcd). Partitions from the clients cut it too.
    pub fn etcd_address(&self, server: usize) -> String {
        let ports = self.servers[server].etcd_ports.as_ref().expect("only a plan with etcd has such ports");
        ports.address(if self.plan.proxied { 0 } else { network::LISTEN_PORT }).to_string()
    }

    pub fn etcd_endpoints(&self) -> Vec<String> {
        (0..self.servers.len()).map(|server| self.etcd_address(server)).collect()
    }

    /// The servers that were started, and not stopped or frozen since.
    pub fn running(&self) -> Vec<usize> {
        (0..self.servers.len()).filter(|&at| self.pid(at).is_some() && !self.servers[at].frozen).collect()
    }

    pub fn pid(&self, server: usize) -> Option<u32> {
        self.servers[server].process.as_ref().map(Process::pid)
    }

    pub fn coordinator_url(&self) -> String {
        self.coordinator.url()
    }

    pub fn coordinator(&mut self) -> &mut Coordinator {
        &mut self.coordinator
    }

    /// Holds the other directories, and has room for the caller's own files.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn local_dir(&self, server: usize) -> PathBuf {
        self.dir().join(format!("local-{server}"))
    }

    /// What the server has printed, in all its runs.
    pub fn log(&self, server: usize) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log_path(server)).unwrap_or_default()).into_owned()
    }

    fn log_path(&self, server: usize) -> PathBuf {
        self.logs.path().join(format!("server-{server}.log"))
    }

    /// Runs `disco init`. Only needed again after the coordinator and the shared directory were wiped.
    pub async fn init(&mut self) -> io::Result<()> {
        if self.bucket.is_none() {
            std::fs::create_dir_all(self.shared_dir())?;
        }
        let mut init = self.command("init", &self.coordinator_url());
        let mut init = Process::spawn(init.args(&self.plan.init_args), &self.logs.path().join("init.log"))?;
        match wait::for_exit(&mut init).await? {
            status if status.success() => Ok(()),
            status => Err(io::Error::other(format!("disco init ended with {status}: {}", init.output()?))),
        }
    }

    fn command(&self, name: &str, coordinator: &str) -> Command {
        let mut command = Process::command(&self.plan.binary);
        command
            .args([name, "--coordinator", coordinator, "--shared"])
            .arg(self.shared())
            .envs(self.store_env());
        if self.plan.coordinator_login.is_some() {
            command.arg("--coordinator-auth-file").arg(self.login_file());
        }
        command
    }

    /// Gives a new server its number and address, and does not start it.
    pub fn add_server(&mut self) -> io::Result<usize> {
        let ports = Ports::reserve(if self.plan.proxied { network::PORTS_A_SERVER } else { 1 })?;
        let etcd_ports = self.plan.etcd.then(|| Ports::reserve(2)).transpose()?;
        let (server, bucket_link) = (self.servers.len(), self.new_bucket_link()?);
        self.servers.push(Server {
            process: None,
            frozen: false,
            ports,
            etcd_ports,
            bucket_link,
            leftovers: None,
        });
        if self.plan.proxied {
            self.add_routes(server)?;
        }
        Ok(server)
    }

    /// Servers that start from now on run this program.
    pub fn set_binary(&mut self, binary: impl Into<PathBuf>) {
        self.plan.binary = binary.into();
    }

    /// Starts a new server, and does not wait for it.
    pub fn join(&mut self) -> io::Result<usize> {
        let server = self.add_server()?;
        self.start(server).map(|()| server)
    }

    pub fn start(&mut self, server: usize) -> io::Result<()> {
        self.start_with(server, &[])
    }

    /// Starts a server with more arguments, which override the usual ones. A run of it that is still up is killed.
    pub fn start_with(&mut self, server: usize, args: &[&str]) -> io::Result<()> {
        self.kill(server);
        let mut serve = self.serve_command(server)?;
        let process = Process::spawn(serve.args(args), &self.log_path(server))?;
        self.servers[server].leftovers =
            self.plan.fake_wall_clock.then(|| wall_clock::Leftovers(process.pid()));
        self.servers[server].process = Some(process);
        Ok(())
    }

    fn serve_command(&self, server: usize) -> io::Result<Command> {
        let Plan { faulty, proxied, .. } = self.plan;
        let coordinator = if proxied { self.proxied_coordinator_url(server) } else { self.coordinator_url() };
        let mut serve = self.command(if faulty { "serve-with-faults" } else { "serve" }, &coordinator);
        serve.arg("--local").arg(self.local_dir(server)).args(["--listen", &self.direct_address(server)]);
        serve.envs(self.servers[server].bucket_link.iter().flat_map(s3::Proxy::env));
        if faulty {
            let control = self.control_socket(server);
            std::fs::File::create(disco_faults::proof_file(&control))?;
            serve.arg("--control").arg(control);
        }
        if proxied {
            serve.args(["--advertise", &self.address(server)]);
            serve.arg(format!("--peer-port-offset={}", network::peer_port_offset(server)));
        }
        if let Some(ports) = &self.servers[server].etcd_ports {
            serve.arg(format!("--etcd-listen={}", ports.address(network::LISTEN_PORT)));
        }
        if self.plan.fake_wall_clock {
            self.fake_wall_clock(server, &mut serve)?;
        }
        if let Some(secrets) = &self.secrets {
            secrets.add_to_serve(&mut serve);
        }
        serve.args(&self.plan.serve_args);
        Ok(serve)
    }

    /// As if its machine were lost: its companion dies too, so its shards wait for its lease.
    pub fn lose(&mut self, server: usize) -> io::Result<()> {
        self.servers[server].process.iter().try_for_each(Process::kill_children)?;
        self.kill(server);
        Ok(())
    }

    /// `kill -9`. The process is gone on return, and its companion then evicts it.
    pub fn kill(&mut self, server: usize) {
        self.servers[server].process = None;
        self.servers[server].frozen = false;
    }

    /// Kills every server at once, so that none sees another die.
    pub fn kill_all(&mut self) -> io::Result<()> {
        (0..self.servers.len()).try_for_each(|server| self.signal(server, Signal::KILL))?;
        (0..self.servers.len()).for_each(|server| self.kill(server));
        Ok(())
    }

    /// Kills a server, and removes its local directory.
    pub fn wipe(&mut self, server: usize) -> io::Result<()> {
        self.kill(server);
        std::fs::remove_dir_all(self.local_dir(server))
    }

    /// Sends SIGTERM, and waits for the exit.
    pub async fn terminate(&mut self, server: usize) -> io::Result<ExitStatus> {
        self.signal(server, Signal::TERM)?;
        self.exit_of(server).await
    }

    pub fn freeze(&mut self, server: usize) -> io::Result<()> {
        self.servers[server].frozen = true;
        self.signal(server, Signal::STOP)
    }

    pub fn thaw(&mut self, server: usize) -> io::Result<()> {
        self.servers[server].frozen = false;
        self.signal(server, Signal::CONT)
    }

    pub fn signal(&mut self, server: usize, signal: Signal) -> io::Result<()> {
        self.servers[server].process.as_mut().map_or(Ok(()), |process| process.signal(signal))
    }

    /// How a server has ended, unless it runs or was taken down here.
    pub fn exit_status(&mut self, server: usize) -> io::Result<Option<ExitStatus>> {
        self.servers[server].process.as_mut().map_or(Ok(None), Process::exit_status)
    }

    /// Waits for a server to end by itself.
    pub async fn exit_of(&mut self, server: usize) -> io::Result<ExitStatus> {
        let process = self.servers[server].process.take();
        wait::for_exit(&mut process.ok_or_else(|| io::Error::other(format!("server {server} is down")))?)
            .await
    }

    /// Asks the first running server that answers.
    pub async fn status(&self) -> Result<GetStatusResponse, String> {
        let mut status = Err("no server is running".to_owned());
        for server in self.running() {
            status = status_through(&self.dialer(), &self.direct_address(server)).await;
            if status.is_ok() {
                break;
            }
        }
        status
    }

    /// Waits until the running servers, and no others, serve every shard in even shares.
    pub async fn settle(&mut self) -> io::Result<GetStatusResponse> {
        let settled = wait::until("the cluster to settle", async || match self.check_alive() {
            Ok(()) => self.settled_status().await.map(Ok),
            Err(crash) => Ok(Err(crash)),
        });
        settled.await.flatten().map_err(|error| io::Error::other(format!("{error}\n{}", self.log_tails())))
    }

    /// The same, without waiting.
    pub async fn settled_status(&self) -> Result<GetStatusResponse, String> {
        let pids: Vec<u32> = self.running().into_iter().filter_map(|server| self.pid(server)).collect();
        match self.status().await? {
            status if status.servers.len() == pids.len() && is_settled(&status, &pids) => Ok(status),
            status => Err(format!("{status:?}")),
        }
    }

    fn check_alive(&mut self) -> io::Result<()> {
        for number in 0..self.servers.len() {
            if let Some(status) = self.exit_status(number)? {
                return Err(io::Error::other(format!("server {number} ended by itself, with {status}")));
            }
        }
        Ok(())
    }

    /// Waits until a running server is the master, and returns its number.
    pub async fn master(&self) -> io::Result<usize> {
        wait::until("a master", async || {
            let status = self.status().await?;
            let master = status.servers.iter().find(|server| server.master).map(|server| server.pid);
            self.running().into_iter().find(|&server| self.pid(server) == master).ok_or(format!("{status:?}"))
        })
        .await
    }

    /// A running server that is not the master.
    pub async fn follower(&self) -> io::Result<usize> {
        let master = self.master().await?;
        let follower = self.running().into_iter().find(|&server| server != master);
        follower.ok_or_else(|| io::Error::other("only the master is running"))
    }

    fn log_tails(&self) -> String {
        let tail = |server| {
            let log = self.log(server);
            let lines: Vec<_> = log.lines().collect();
            let shown = lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..].join("\n");
            format!("--- server {server} at {}\n{shown}\n", self.address(server))
        };
        (0..self.servers.len()).map(tail).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all().ok();
        if std::thread::panicking() {
            self.logs.disable_cleanup(true);
            eprintln!("{}--- the whole logs are in {}", self.log_tails(), self.logs.path().display());
        }
    }
}
