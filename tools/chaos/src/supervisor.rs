//! Carries out what faults have set for later: restarts, thaws and cures. It also notices a server that dies unasked.

use std::collections::VecDeque;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use disco_testbed::cluster::{Cluster, Coordinator};
use disco_testbed::faults::{Command, Point};
use disco_testbed::s3::Injection;
use disco_testbed::{Ensemble, Signal};
use futures::FutureExt;
use tokio::time::{Instant, timeout};

/// A trap may stop a server just as it is being told something.
const COMMAND_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Supervisor<'a> {
    pub cluster: &'a mut Cluster,
    pub servers: Vec<Pending>,
    pub heal_network_at: Option<Instant>,
    pub heal_ensemble_at: Option<Instant>,
    /// The faults of the bucket's proxies, and when each ends.
    pub bucket_faults: Vec<(Instant, Injection)>,
    /// When to set a server's wall clock right.
    pub clock_faults: Vec<(Instant, usize)>,
    pub problems: Vec<String>,
}

/// What is yet to be done for one server.
#[derive(Default)]
pub struct Pending {
    pub start_at: Option<Instant>,
    pub thaw_at: Option<Instant>,
    pub stop_at: Option<Instant>,
    /// It was sent SIGTERM, and has not ended yet.
    pub stopping: bool,
    /// In order, each no sooner than its time.
    pub commands: VecDeque<(Instant, Command)>,
    /// How long it stays down or frozen if its trap fires.
    pub trap_lasts: Option<Duration>,
    /// Where its log was when it was last started.
    log_start: usize,
}

impl Pending {
    pub fn is_empty(&self) -> bool {
        self.start_at.or(self.thaw_at).or(self.stop_at).is_none()
            && !self.stopping
            && self.commands.is_empty()
    }
}

impl<'a> Supervisor<'a> {
    pub fn new(cluster: &'a mut Cluster) -> Self {
        let servers = cluster.endpoints().iter().map(|_| Pending::default()).collect();
        Self {
            cluster,
            servers,
            heal_network_at: None,
            heal_ensemble_at: None,
            bucket_faults: Vec::new(),
            clock_faults: Vec::new(),
            problems: Vec::new(),
        }
    }

    pub fn ensemble(&mut self) -> Option<&mut Ensemble> {
        match self.cluster.coordinator() {
            Coordinator::ZooKeeper { ensemble, .. } => Some(ensemble),
            _ => None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.servers.iter().all(Pending::is_empty) && self.heal_network_at.or(self.heal_ensemble_at).is_none()
    }

    /// Does what is due by `due`, and returns each trap that has fired: its server, its point, and how long it lasts.
    pub async fn run_due(&mut self, due: Instant) -> io::Result<Vec<(usize, Point, Duration)>> {
        let is_due = |at: &mut Option<Instant>| at.take_if(|at| *at <= due).is_some();
        let mut fired = Vec::new();
        while let Some((server, point)) = self.cluster.take_fired_trap()? {
            let pending = &mut self.servers[server];
            let lasts = pending.trap_lasts.take().unwrap_or_default();
            match self.cluster.pid(server) {
                Some(_) => pending.thaw_at = Some(Instant::now() + lasts),
                None if pending.stopping => {}
                None => pending.start_at = Some(Instant::now() + lasts),
            }
            fired.push((server, point, lasts));
        }
        self.bucket_faults.extract_if(.., |(at, _)| *at <= due).for_each(|(_, fault)| fault.end());
        for (_, server) in self.clock_faults.extract_if(.., |(at, _)| *at <= due) {
            self.cluster.jump_wall_clock(server, 0)?;
        }
        if is_due(&mut self.heal_network_at) {
            self.cluster.heal_network();
        }
        if is_due(&mut self.heal_ensemble_at)
            && let Some(ensemble) = self.ensemble()
        {
            (0..3).try_for_each(|node| ensemble.signal(node, Signal::CONT))?;
            // This launches what is down. It takes seconds to serve, and other work does not wait for that.
            ensemble.revive().now_or_never().transpose()?;
        }
        for server in 0..self.servers.len() {
            self.reap(server)?;
            let pending = &mut self.servers[server];
            if is_due(&mut pending.thaw_at) {
                self.cluster.thaw(server)?;
            }
            if is_due(&mut pending.stop_at) {
                pending.start_at = None;
                self.stop(server)?;
            } else if self.cluster.pid(server).is_none() && is_due(&mut pending.start_at) {
                let log_start = self.cluster.log(server).len();
                *pending = Pending { stop_at: pending.stop_at, log_start, ..Pending::default() };
                self.cluster.start(server)?;
            }
            self.send_commands(server, due).await;
        }
        Ok(fired)
    }

    pub fn stop(&mut self, server: usize) -> io::Result<()> {
        self.servers[server].stopping = true;
        self.cluster.signal(server, Signal::TERM)
    }

    /// Notes the servers that have ended by themselves. Call it before a kill, which would hide such an end.
    pub fn reap_all(&mut self) -> io::Result<()> {
        (0..self.servers.len()).try_for_each(|server| self.reap(server))
    }

    fn reap(&mut self, server: usize) -> io::Result<()> {
        let pending = &mut self.servers[server];
        if let Some(status) = self.cluster.exit_status(server)? {
            if pending.trap_lasts.is_some() && self.cluster.trap_has_fired(server) {
                return Ok(());
            }
            self.cluster.kill(server);
            let log = self.cluster.log(server);
            let log = log.get(pending.log_start..).unwrap_or_default();
            let is_expected = match status.code() {
                // One that meets a fault before it has joined, or while it leaves, may give up and say why.
                Some(2 | 3) => pending.stopping || !log.contains("joined cluster"),
                _ => pending.stopping && (status.success() || status.signal() == Some(Signal::TERM.as_raw())),
            };
            if !is_expected {
                let last_line = log.lines().last().unwrap_or_default();
                self.problems.push(format!("server {server} ended by itself, with {status}: {last_line}"));
            }
            if !pending.stopping {
                pending.start_at = Some(Instant::now() + COMMAND_TIMEOUT);
            }
        }
        if self.cluster.pid(server).is_none() {
            pending.stopping = false;
            pending.commands.clear();
        }
        Ok(())
    }

    async fn send_commands(&mut self, server: usize, due: Instant) {
        while let Some(&(at, command)) = self.servers[server].commands.front()
            && at <= due
            && let Ok(Ok(_)) = timeout(COMMAND_TIMEOUT, self.cluster.inject(server, command)).await
        {
            self.servers[server].commands.pop_front();
        }
    }
}
