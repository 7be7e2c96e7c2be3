//! Decides what goes wrong, and when.

use std::sync::Arc;
use std::time::Duration;

use disco_server::Point;
use tokio::time::sleep;

use crate::world::{Blow, Place, Process, Trap, Trouble, World};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    PowerLoss,
    Freeze,
    Stop,
    BlackOut,
    /// What dead servers left unsynced is lost only now, perhaps after others have read it.
    LatePowerLoss,
    Trap,
    /// Strikes an owner in the middle of a write, and perhaps its successors as they take over.
    Relay,
    /// Strikes the home of a transaction, another of its shards, or both.
    MidTransaction,
    /// A home goes on serving reads, with a commit that it could not sync.
    CommitInDoubt,
    TickLeap,
    Partition,
    Weather(Trouble),
}

const FAULTS: &[Fault] = &[
    Fault::Kill,
    Fault::PowerLoss,
    Fault::Freeze,
    Fault::Stop,
    Fault::BlackOut,
    Fault::LatePowerLoss,
    Fault::Trap,
    Fault::Trap,
    Fault::Trap,
    Fault::Relay,
    Fault::Relay,
    Fault::Relay,
    Fault::MidTransaction,
    Fault::MidTransaction,
    Fault::CommitInDoubt,
    Fault::TickLeap,
    Fault::Partition,
    Fault::Weather(Trouble::CoordinatorCut),
    Fault::Weather(Trouble::CoordinatorMute),
    Fault::Weather(Trouble::CoordinatorFlaky),
    Fault::Weather(Trouble::CoordinatorStale),
    Fault::Weather(Trouble::MountSlow),
    Fault::Weather(Trouble::MountHung),
    Fault::Weather(Trouble::MountFailing),
    Fault::Weather(Trouble::MountFull),
    Fault::Weather(Trouble::MountQuota),
    Fault::Weather(Trouble::FolderReadOnly),
    Fault::Weather(Trouble::LocalFailing),
    Fault::Weather(Trouble::NetworkFlaky),
    Fault::Weather(Trouble::Unreachable),
    Fault::Weather(Trouble::Refusing),
    Fault::Weather(Trouble::Stalling),
    Fault::Weather(Trouble::Stalling),
];

/// Each seed has its own few kinds of fault, so that some repeat one kind often enough to go deep.
pub async fn rage(world: &Arc<World>) {
    let rarity = 1 + world.below(4) as u32;
    let mut kinds: Vec<_> = FAULTS.iter().copied().filter(|_| world.one_in(rarity)).collect();
    kinds.push(FAULTS[world.below(FAULTS.len())]);
    loop {
        sleep(world.shape.calm * world.below(200) as u32 / 100).await;
        inflict(world, kinds[world.below(kinds.len())]);
    }
}

/// Starts servers at the addresses that have none, with their old disks or with empty ones.
pub async fn revive(world: &Arc<World>) {
    loop {
        world.wait(0..=1500).await;
        for server in 0..world.shape.servers {
            if world.process(server).is_none() && world.one_in(3) {
                Process::start(world, server, world.one_in(3)).await;
            }
        }
    }
}

fn any_step(world: &World, prefix: &str) -> Place {
    let steps: Vec<_> = Point::ALL.iter().filter(|point| point.name().starts_with(prefix)).collect();
    Place::Step(*steps[world.below(steps.len())])
}

fn set_trap(world: &World, place: Place, length: Duration) {
    let blows = [
        Blow::Kill,
        Blow::PowerLoss,
        Blow::Freeze(length),
        Blow::Stop,
        Blow::Weather(Trouble::MountHung, length),
        Blow::Weather(Trouble::CoordinatorCut, length),
        Blow::Weather(Trouble::CoordinatorMute, length),
    ];
    let among = if world.one_in(2) { 3 } else { blows.len() };
    let blow = blows[world.below(among)];
    world.traps.lock().push(Trap { place, blow });
}

fn inflict(world: &World, fault: Fault) {
    // A fault of every server is made rarer in a large cluster, which would otherwise never be up.
    let servers = world.shape.servers;
    let may_hit_all = world.one_in(servers.div_ceil(5) as u32);
    let victim = world.below(servers);
    let length = world.millis(if world.one_in(4) { 3000..=8000 } else { 100..=3000 });
    let strike = |blow| world.process(victim).iter().for_each(|process| process.strike(blow));
    world.trace.event(format_args!("fault: {fault:?}, s{victim}, {length:?}"));
    world.trace.count("faults", 1);
    match fault {
        Fault::Kill => strike(Blow::Kill),
        Fault::PowerLoss => strike(Blow::PowerLoss),
        Fault::Freeze => strike(Blow::Freeze(length)),
        Fault::Stop => strike(Blow::Stop),
        Fault::BlackOut if may_hit_all && world.one_in(2) => world.black_out(),
        Fault::BlackOut | Fault::LatePowerLoss => {
            let live = world.live_processes();
            world.lose_power(|pid| live.iter().all(|process| process.pid != pid));
        }
        Fault::Trap => set_trap(world, any_step(world, ""), length),
        Fault::Relay => {
            let first = if world.one_in(3) { Place::Step(Point::PutQueued) } else { Place::BeforeSync };
            set_trap(world, first, length);
            while world.one_in(2) {
                set_trap(world, any_step(world, "takeover."), length);
            }
        }
        Fault::CommitInDoubt => {
            let blow = Blow::Weather(Trouble::MountQuota, length);
            world.traps.lock().push(Trap { place: Place::Step(Point::TransactionPrepared), blow });
        }
        Fault::MidTransaction => {
            (0..=world.below(2)).for_each(|_| set_trap(world, any_step(world, "txn."), length))
        }
        Fault::TickLeap => world.leap_ticks(20 + world.below(10) as u64),
        Fault::Partition => {
            let (near, far): (Vec<_>, Vec<_>) =
                (0..servers).partition(|&server| server == victim || world.one_in(4));
            let both_ways = world.one_in(2);
            for (&near, &far) in near.iter().flat_map(|near| far.iter().map(move |far| (near, far))) {
                world.weather.bring(near, Trouble::CannotReach(far), length);
                if both_ways {
                    world.weather.bring(far, Trouble::CannotReach(near), length);
                }
            }
        }
        Fault::Weather(trouble) => {
            let struck = if may_hit_all && world.one_in(4) { 0..servers } else { victim..victim + 1 };
            world.trace.event(format_args!("it strikes servers {struck:?}"));
            struck.for_each(|server| world.weather.bring(server, trouble, length));
        }
    }
}
