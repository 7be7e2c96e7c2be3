//! Turns the steps of a schedule into faults.

use std::io;
use std::time::Duration;

use disco_client::Trace;
use disco_testbed::cluster::Cluster;
use disco_testbed::faults::{Action, Command, Delays, DiskFault, NetworkFault, Party, Point};
use disco_testbed::{Signal, wait};
use fastrand::Rng;
use tokio::time::{Instant, sleep, timeout};

use super::observer::Observer;
use super::schedule::Step;
use super::supervisor::Supervisor;
use super::{Event, Injected, Kind, Listener, MAX_DURATION, SERVERS, bucket};

const TICK: Duration = Duration::from_millis(20);
const MAX_SKEW_SECONDS: i64 = 15 * 60;
const POWER_OFF_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Nemesis<'a> {
    supervisor: Supervisor<'a>,
    observer: &'a Observer,
    listener: Listener<'a>,
    injected: Vec<Injected>,
}

impl<'a> Nemesis<'a> {
    pub fn new(cluster: &'a mut Cluster, observer: &'a Observer, listener: Listener<'a>) -> Self {
        Self { supervisor: Supervisor::new(cluster), observer, listener, injected: Vec::new() }
    }

    pub async fn follow(&mut self, steps: &[Step], duration: Duration) -> io::Result<()> {
        let (started, mut steps) = (Instant::now(), steps.iter().peekable());
        // A step that finds no victim waits for one, until the next of its kind. It holds up no other.
        let mut due = Vec::<&Step>::new();
        while started.elapsed() < duration {
            self.run_due(Instant::now()).await?;
            while let Some(step) = steps.next_if(|step| step.at <= started.elapsed()) {
                due.retain(|waiting| waiting.kind != step.kind);
                due.push(step);
            }
            for step in std::mem::take(&mut due) {
                self.supervisor.reap_all()?;
                let start = Trace::now();
                match self.inject(step).await? {
                    Attempt::Done(target, lasts) => self.record(step.kind, None, target, start, lasts),
                    Attempt::Inside(server, target) => {
                        self.record(step.kind, Some(server), target, start, step.lasts)
                    }
                    Attempt::Nothing => {}
                    Attempt::Later => due.push(step),
                }
            }
            sleep(TICK).await;
        }
        Ok(())
    }

    /// Ends every fault, and waits until the usual servers share every shard evenly.
    pub async fn heal(&mut self) -> io::Result<()> {
        let all_due = Instant::now() + MAX_DURATION;
        end_now(&mut self.injected, |_| true);
        for pending in self.supervisor.servers.iter_mut().filter(|pending| pending.trap_lasts.is_some()) {
            pending.commands.push_back((all_due, Command::Disarm));
        }
        let settled = wait::until("it to settle", async || {
            if let Err(error) = self.run_due(all_due).await {
                return Ok(Err(error));
            }
            if !self.supervisor.is_done() {
                return Err("a server neither stops nor takes commands".to_owned());
            }
            self.supervisor.cluster.settled_status().await.map(|_| Ok(()))
        });
        settled.await?
    }

    /// The faults, and what went wrong with the servers' processes.
    pub fn finish(mut self) -> io::Result<(Vec<Injected>, Vec<String>)> {
        self.supervisor.reap_all()?;
        Ok((self.injected, self.supervisor.problems))
    }

    async fn run_due(&mut self, due: Instant) -> io::Result<()> {
        let cluster = &self.supervisor.cluster;
        end_now(&mut self.injected, |fault| fault.inside.is_some_and(|server| cluster.pid(server).is_none()));
        for (server, point, lasts) in self.supervisor.run_due(due).await? {
            let inside = self.supervisor.cluster.pid(server).map(|_| server);
            let fate = if inside.is_some() { "frozen" } else { "killed" };
            let target = format!("server {server}, {fate} at {point}");
            self.record(Kind::CrashPoint, inside, target, Trace::now(), lasts);
        }
        Ok(())
    }

    fn record(&mut self, kind: Kind, inside: Option<usize>, target: String, start: u64, lasts: Duration) {
        let fault = Injected { kind, inside, target, start, end: start + lasts.as_nanos() as u64 };
        (self.listener)(Event::Fault(&fault));
        self.injected.push(fault);
    }

    async fn inject(&mut self, &Step { kind, lasts, seed, .. }: &Step) -> io::Result<Attempt> {
        let (rng, until) = (&mut Rng::with_seed(seed), Instant::now() + lasts);
        let victim = match kind {
            Kind::KillAll => return self.kill_all(rng, lasts),
            Kind::Join => return Ok(self.join(lasts)),
            Kind::ZooKeeperKill | Kind::ZooKeeperFreeze => return self.break_zookeeper(kind, lasts).await,
            _ if kind.needs_bucket() => return Ok(self.break_bucket(kind, rng, lasts)),
            _ => self.victim(rng),
        };
        let (Some(server), master) = (victim, self.master()) else { return Ok(Attempt::Later) };
        let mut target = self.name_of(server);
        let (cluster, pending) = (&mut *self.supervisor.cluster, &mut self.supervisor.servers[server]);
        match kind {
            Kind::Kill => cluster.kill(server),
            // A server that has only just started may have no directory yet.
            Kind::Wipe => drop(cluster.wipe(server)),
            Kind::PowerLoss => {
                timeout(POWER_OFF_TIMEOUT, cluster.power_off(server)).await.ok();
                cluster.kill(server);
            }
            Kind::Leave => self.supervisor.stop(server)?,
            Kind::Freeze => {
                cluster.freeze(server)?;
                pending.thaw_at = Some(until);
                return Ok(Attempt::Inside(server, target));
            }
            Kind::CrashPoint => {
                pending.commands.push_front((Instant::now(), trap(rng)));
                pending.trap_lasts = Some(lasts);
                return Ok(Attempt::Nothing);
            }
            Kind::Partition | Kind::OneWayPartition => {
                cluster.heal_network();
                target += &partition(cluster, server, master, kind, rng);
                self.supervisor.heal_network_at = Some(until);
                end_now(&mut self.injected, |fault| {
                    matches!(fault.kind, Kind::Partition | Kind::OneWayPartition)
                });
            }
            Kind::BitFlip => {
                let flipped =
                    (0..rng.u8(1..=8)).filter_map(|_| cluster.flip_local_bit(server, rng).ok().flatten());
                return Ok(match flipped.count() {
                    0 => Attempt::Nothing,
                    bits => Attempt::Done(format!("{target}: {bits} bits"), Duration::ZERO),
                });
            }
            Kind::ClockJump => {
                let seconds = pick(rng, &[3, 60, 3600, 400 * 24 * 3600]) * pick(rng, &[1, -1]);
                cluster.jump_wall_clock(server, seconds)?;
                // S3 refuses every request from a clock that is far off, so there the fault must end.
                let ends = cluster.bucket().is_some() && seconds.abs() > MAX_SKEW_SECONDS;
                self.supervisor.clock_faults.retain(|&(_, other)| other != server);
                self.supervisor.clock_faults.extend(ends.then_some((until, server)));
                let lasts = if ends { lasts } else { Duration::ZERO };
                return Ok(Attempt::Done(format!("{target}: {seconds:+} s"), lasts));
            }
            _ if !pending.commands.is_empty() => return Ok(Attempt::Later),
            _ => {
                let (fault, cure, detail) = inner_fault(kind, rng);
                pending.commands.extend([(Instant::now(), fault), (until, cure)]);
                return Ok(Attempt::Inside(server, target + &detail));
            }
        }
        if matches!(kind, Kind::Kill | Kind::Wipe | Kind::PowerLoss | Kind::Leave) {
            self.supervisor.servers[server].start_at = Some(until);
        }
        Ok(Attempt::Done(target, lasts))
    }

    fn master(&self) -> Option<usize> {
        let pid = self.observer.master_pid()?;
        (0..self.supervisor.servers.len()).find(|&server| self.supervisor.cluster.pid(server) == Some(pid))
    }

    fn name_of(&self, server: usize) -> String {
        format!("server {server}{}", if self.master() == Some(server) { " (master)" } else { "" })
    }

    /// Any running server. One that has a fault of its disks may get another on top, as a kill loses most then.
    fn victim(&self, rng: &mut Rng) -> Option<usize> {
        let mut running = self.supervisor.cluster.running();
        running.retain(|&server| !self.supervisor.servers[server].stopping);
        let choice = rng.usize(..);
        running.get(choice % running.len().max(1)).copied()
    }

    fn kill_all(&mut self, rng: &mut Rng, lasts: Duration) -> io::Result<Attempt> {
        self.supervisor.cluster.kill_all()?;
        for (server, pending) in self.supervisor.servers.iter_mut().enumerate() {
            let back = Instant::now() + lasts.mul_f64(0.2 + 0.8 * rng.f64());
            pending.start_at = (server < SERVERS || pending.stop_at.is_some()).then_some(back);
        }
        Ok(Attempt::Done("every server".to_owned(), lasts))
    }

    fn join(&mut self, lasts: Duration) -> Attempt {
        let mut spares = self.supervisor.servers.iter_mut().enumerate().skip(SERVERS);
        let Some((server, pending)) = spares.find(|(_, pending)| pending.is_empty()) else {
            return Attempt::Later;
        };
        (pending.start_at, pending.stop_at) = (Some(Instant::now()), Some(Instant::now() + lasts));
        Attempt::Done(format!("server {server}"), lasts)
    }

    /// For one server or for all. It is in their proxies, so it outlasts a restart.
    fn break_bucket(&mut self, kind: Kind, rng: &mut Rng, lasts: Duration) -> Attempt {
        // Listings matter most to whoever takes over next, which may be any server.
        let victim = self.victim(rng).filter(|_| rng.u8(..3) > 0 && kind != Kind::S3Listings);
        let (rules, what) = bucket::rules(kind, rng);
        let links = self.supervisor.cluster.bucket_links().enumerate();
        for (_, link) in links.filter(|&(server, _)| victim.is_none_or(|victim| victim == server)) {
            let injections = rules.iter().map(|rule| (Instant::now() + lasts, link.inject(rule.clone())));
            self.supervisor.bucket_faults.extend(injections);
        }
        let target = victim.map_or("every server".to_owned(), |server| self.name_of(server));
        Attempt::Done(format!("{target}: {what}"), lasts)
    }

    async fn break_zookeeper(&mut self, kind: Kind, lasts: Duration) -> io::Result<Attempt> {
        // An ensemble of three outlives one fault at a time.
        let is_whole = self.supervisor.heal_ensemble_at.is_none();
        let Some(ensemble) = self.supervisor.ensemble().filter(|_| is_whole) else {
            return Ok(Attempt::Later);
        };
        let Some(leader) = ensemble.leader().await else { return Ok(Attempt::Later) };
        match kind {
            Kind::ZooKeeperKill => ensemble.kill(leader),
            _ => ensemble.signal(leader, Signal::STOP)?,
        }
        self.supervisor.heal_ensemble_at = Some(Instant::now() + lasts);
        Ok(Attempt::Done(format!("ZooKeeper {leader} (leader)"), lasts))
    }
}

enum Attempt {
    Done(String, Duration),
    /// It ends early if this server does.
    Inside(usize, String),
    /// It missed, or set a trap, which counts as a fault when it fires.
    Nothing,
    Later,
}

fn end_now(faults: &mut [Injected], is_over: impl Fn(&Injected) -> bool) {
    let now = Trace::now();
    faults.iter_mut().filter(|fault| is_over(fault)).for_each(|fault| fault.end = fault.end.min(now));
}

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn trap(rng: &mut Rng) -> Command {
    let (point, nth) = (pick(rng, Point::ALL), rng.u32(1..=2));
    Command::Trap { point, nth, action: pick(rng, &[Action::Crash, Action::Freeze, Action::PowerOff]) }
}

/// Returns what it did, in words.
fn partition(cluster: &Cluster, server: usize, master: Option<usize>, kind: Kind, rng: &mut Rng) -> String {
    let (fault, how) = match (kind, rng.bool()) {
        (Kind::Partition, true) => (NetworkFault::Cut, "cut from"),
        (Kind::Partition, false) => (NetworkFault::BlackHole, "silently parted from"),
        (_, true) => (NetworkFault::DropRequests, "unheard by"),
        (_, false) => (NetworkFault::DropReplies, "deaf to"),
    };
    let others = (0..cluster.endpoints().len()).filter(|&other| other != server);
    let peers: Vec<_> = others.map(Party::Server).collect();
    let (parties, whom) = match (rng.u8(..6), master.filter(|&master| master != server)) {
        (0, _) => (vec![Party::Clients], "the clients"),
        (1, _) => (vec![Party::Coordinator], "the coordinator"),
        (2, Some(master)) => (vec![Party::Server(master)], "the master"),
        (2 | 3, _) => (peers, "the other servers"),
        (4, _) => ([peers, vec![Party::Coordinator]].concat(), "all but the clients"),
        _ => ([peers, vec![Party::Coordinator, Party::Clients]].concat(), "everyone"),
    };
    parties.into_iter().for_each(|party| cluster.partition(Party::Server(server), party, fault));
    format!(": {how} {whom}")
}

/// A fault inside a server, its cure, and words for it.
fn inner_fault(kind: Kind, rng: &mut Rng) -> (Command, Command, String) {
    let (fault, how) = match kind {
        Kind::SlowDisk => {
            let delay = Duration::from_millis(pick(rng, &[5, 40, 300]));
            (DiskFault::Slow(Delays::all(delay)), format!("takes {delay:?} a call"))
        }
        Kind::HungDisk if rng.bool() => (DiskFault::Hung, "hangs".to_owned()),
        Kind::HungDisk => {
            let (syncs, reads) = ((DiskFault::HungSyncs, "syncs"), (DiskFault::HungReads, "reads"));
            let (fault, calls) = pick(rng, &[syncs, syncs, reads, (DiskFault::HungCloses, "closes")]);
            (fault, format!("hangs in {calls}"))
        }
        Kind::FullDisk => {
            let free = pick(rng, &[0, 64 << 10, 4 << 20]);
            let (fault, what) =
                pick(rng, &[(DiskFault::Full { free }, "free"), (DiskFault::Quota { free }, "of quota")]);
            (fault, format!("has {} KiB {what}", free >> 10))
        }
        Kind::FailingDisk if rng.u8(..4) == 0 => {
            let fault = Command::Mount(Some(DiskFault::ReadOnlyShard(0)));
            return (fault, Command::Mount(None), ": the folder of shard 0 is read-only".to_owned());
        }
        Kind::FailingDisk => (DiskFault::Failing, "fails".to_owned()),
        _ => {
            let limit = pick(rng, &[0, 40, 70]);
            return (Command::OpenFiles(Some(limit)), Command::OpenFiles(None), format!(": at most {limit}"));
        }
    };
    match rng.u8(..3) {
        0 => (Command::Local(Some(fault)), Command::Local(None), format!(": its local disk {how}")),
        _ => (Command::Mount(Some(fault)), Command::Mount(None), format!(": its mount {how}")),
    }
}
