//! One run of a server: its tasks, its clock, and the ways to stop them.

use std::future::{pending, poll_fn};
use std::path::PathBuf;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use disco_coordinator::{Clock, evict_dead};
use disco_proto::ids::IncarnationId;
use disco_proto::internal::HeartbeatRequest;
use disco_proto::timing::COMPANION_WAIT;
use disco_server::{Companion, Environment, Error, Hook, Node, Point, Settings, Spawner};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::local::Failing;
use super::network::{self, Network};
use super::{MountClient, Session, Trouble, World};

/// Two clocks then differ by just under the twentieth that a lease gives up.
const DRIFT_PER_MILLE: u32 = 25;

pub struct Process {
    pub world: Arc<World>,
    pub server: usize,
    pub pid: u32,
    /// Names the lock on its directory, which changes when that is wiped or the machine starts again.
    pub lock: String,
    clock_offset: Duration,
    clock_per_mille: u32,
    stop: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    node: Option<Node>,
    tasks: Vec<AbortHandle>,
    frozen_until: Option<Instant>,
    /// Whom its companion would evict.
    incarnation: Option<IncarnationId>,
    stopping: bool,
    dead: bool,
    exit: Option<Result<(), Error>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Blow {
    Kill,
    /// Also drops what it has not synced.
    PowerLoss,
    Freeze(Duration),
    Stop,
    Weather(Trouble, Duration),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Step(Point),
    /// Log entries are in the file, where others can read them, and are not synced.
    BeforeSync,
}

/// Strikes the next server that reaches a place.
#[derive(Debug)]
pub struct Trap {
    pub place: Place,
    pub blow: Blow,
}

impl Process {
    /// Starts a server at an address that has none.
    pub async fn start(world: &Arc<World>, server: usize, wipe: bool) {
        // Lets the tasks of the last process here be dropped, and with them its lock on the directory.
        sleep(Duration::from_millis(1)).await;
        let mut rng = world.fork_rng();
        let pid = world.newest_pid() + 1;
        let drift = [0, 2 * DRIFT_PER_MILLE, rng.u32(..=2 * DRIFT_PER_MILLE)][rng.usize(..3)];
        let last = world.processes.lock()[server].clone();
        let has_booted = |last: &Self| world.files.lock().powerless.contains(&last.pid);
        let lock = last.filter(|last| !wipe && !has_booted(last)).map(|last| last.lock.clone());
        let process = Arc::new(Self {
            lock: lock.unwrap_or_else(|| format!("lock of p{pid}")),
            world: world.clone(),
            server,
            pid,
            clock_offset: Duration::from_millis(rng.u64(..1 << 32)),
            clock_per_mille: 1000 - DRIFT_PER_MILLE + drift,
            stop: Notify::new(),
            state: Mutex::default(),
        });
        world.trace.event(format_args!("p{pid} starts at s{server}, wiped: {wipe}"));
        world.trace.count("servers started", 1);
        world.oracle.lock().locks.insert(pid, process.lock.clone());
        if wipe && process.local().exists() {
            std::fs::remove_dir_all(process.local()).unwrap();
        }
        world.processes.lock()[server] = Some(process.clone());
        process.clone().spawn(Box::pin(async move {
            let exit = process.serve(rng.u64(..)).await;
            if let Err(Error::Refused(why)) = &exit {
                process.world.trace.require(Err(format!("p{pid} gave up: {why}")));
            }
            process.world.trace.event(format_args!("p{pid} exits, cleanly: {}", exit.is_ok()));
            process.state.lock().exit = Some(exit);
            process.kill();
        }));
    }

    fn local(&self) -> PathBuf {
        self.world.local_disks.path().join(self.server.to_string())
    }

    async fn serve(self: &Arc<Self>, seed: u64) -> Result<(), Error> {
        let (tasks, this, told) = (Arc::new(Tasks(self.clone())), self.clone(), self.clone());
        let env = Environment {
            clock: self.clone(),
            coordinator: Arc::new(Session::of(self)),
            mount: MountClient::of(self).mount(),
            peers: Arc::new(Network(self.clone())),
            control: tasks.clone(),
            data: tasks,
            seed,
            hook: Hook::new(move |point| this.reach(Place::Step(point))),
            companion: Companion::new(move |incarnation| told.state.lock().incarnation = incarnation),
            local_wrapper: Some(Arc::new(Failing { process: self.clone(), real: () })),
        };
        let settings = Settings {
            address: network::address(self.server),
            pid: self.pid,
            local: self.local(),
            memory: self.world.shape.memory,
            reserve: Some(1),
            log_rate: (self.world.shape.has_bucket && self.world.one_in(2)).then_some(1_000),
            standby_space: self.world.one_in(4).then(|| self.world.below(16 << 10) as u64),
            max_watches: None,
            etcd_url: None,
        };
        let config = disco_catalog::identify(&*env.coordinator, &env.mount.objects).await?;
        let (node, runner) = Node::open(env, settings, config).await?;
        self.state.lock().node = Some(node);
        runner.run(self.stop.notified(), async {}).await
    }

    pub fn reach(self: &Arc<Self>, place: Place) {
        if self.is_dead() {
            return;
        }
        if let Place::Step(point) = place {
            self.world.trace.event(format_args!("p{} reaches {point}", self.pid));
            self.world.trace.count(point.name(), 1);
        }
        let fired = self.world.traps.lock().extract_if(.., |trap| trap.place == place).next();
        if let Some(trap) = fired {
            self.world.trace.count("traps fired", 1);
            self.strike(trap.blow);
        }
    }

    pub fn strike(self: &Arc<Self>, blow: Blow) {
        self.world.trace.event(format_args!("p{} suffers {blow:?}", self.pid));
        match blow {
            Blow::Kill => {
                self.kill();
                self.wake_companion();
            }
            Blow::PowerLoss => {
                self.kill();
                self.world.lose_power(|pid| pid == self.pid);
            }
            Blow::Freeze(length) => self.state.lock().frozen_until = Some(Instant::now() + length),
            Blow::Stop => {
                self.state.lock().stopping = true;
                self.stop.notify_one();
            }
            Blow::Weather(trouble, length) => self.world.weather.bring(self.server, trouble, length),
        }
    }

    /// Unless that was killed too.
    fn wake_companion(self: &Arc<Self>) {
        let Some(id) = self.state.lock().incarnation.filter(|_| !self.world.one_in(3)) else { return };
        let (world, session) = (self.world.clone(), Session::of_companion(self));
        tokio::spawn(async move {
            world.wait(0..=50).await;
            let has_evicted = timeout(COMPANION_WAIT, evict_dead(&session, id)).await == Ok(true);
            world.trace.count("evictions by companions", has_evicted.into());
        });
    }

    /// The task that is running goes on to its next await, but nothing that it does leaves the process.
    pub fn kill(&self) {
        let (_node, tasks) = {
            let mut state = self.state.lock();
            state.dead = true;
            (state.node.take(), std::mem::take(&mut state.tasks))
        };
        tasks.iter().for_each(AbortHandle::abort);
    }

    pub fn is_dead(&self) -> bool {
        self.state.lock().dead
    }

    pub fn is_stopping(&self) -> bool {
        self.state.lock().stopping
    }

    pub fn exit(&self) -> Option<Result<(), Error>> {
        self.state.lock().exit.clone()
    }

    /// `None` until it listens, and once it is dead.
    pub fn node(&self) -> Option<Node> {
        self.state.lock().node.clone()
    }

    fn frozen_until(&self) -> Option<Instant> {
        self.state.lock().frozen_until.filter(|&end| end > Instant::now())
    }

    /// Comes before every effect on the world, since a trap may have fired since the last await.
    pub async fn running(&self) {
        while let Some(end) = self.frozen_until() {
            sleep_until(end).await;
        }
        if self.is_dead() {
            pending().await
        }
    }

    /// Asks which shards it would answer for at this instant, even if it is frozen.
    pub fn check_ownership(&self) {
        if let Some(node) = self.node() {
            let report = node.observer.heartbeat(HeartbeatRequest::default());
            self.world.check(|oracle| oracle.records.check_serving(&report));
        }
    }

    /// How long a task that is about to run should wait first.
    fn hold_up(&self) -> Option<Instant> {
        let world = &self.world;
        let stalls = || world.weather.has(self.server, Trouble::Stalling) && world.one_in(24);
        let length = || if world.one_in(4) { world.millis(200..=4000) } else { world.millis(1..=100) };
        self.frozen_until().or_else(|| stalls().then(|| Instant::now() + length()))
    }

    pub fn spawn(self: &Arc<Self>, mut task: BoxFuture<'static, ()>) {
        if self.is_dead() {
            return;
        }
        // A read of a disk takes no time here. Only a late start lets a write overtake one that has fetched its rows.
        let late_start = self.world.one_in(4).then(|| Box::pin(sleep(self.world.millis(1..=100))));
        let (this, mut pause) = (self.clone(), late_start);
        let handle = tokio::spawn(poll_fn(move |context| {
            loop {
                if pause.is_none() {
                    pause = this.hold_up().map(|end| Box::pin(sleep_until(end)));
                }
                let Some(timer) = &mut pause else { break };
                ready!(timer.as_mut().poll(context));
                pause = None;
            }
            // Going to the back of the queue now and then varies the order of tasks that are ready together.
            if this.world.one_in(8) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            let progress = task.as_mut().poll(context);
            this.check_ownership();
            progress
        }));
        let mut state = self.state.lock();
        state.tasks.retain(|task| !task.is_finished());
        state.tasks.push(handle.abort_handle());
    }
}

impl Clock for Process {
    fn now(&self) -> Duration {
        self.clock_offset + self.world.started.elapsed() * self.clock_per_mille / 1000
    }
}

struct Tasks(Arc<Process>);

impl Spawner for Tasks {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }
}
