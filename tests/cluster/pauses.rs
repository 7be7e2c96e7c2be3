//! A server that stops for longer than its lease, and then goes on as if nothing had happened.

use std::path::PathBuf;
use std::pin::pin;

use disco_client::Client;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{GetRequest, PutRequest};
use disco_testbed::faults::{Action, Command, DiskFault, Point};
use disco_testbed::wait;
use futures::future::{join_all, try_join_all};

use crate::files::paths_in;
use crate::harness::{self, Backend, TestCluster};
use crate::load::{self, Load};
use crate::matrix::{Cause, Role, fire_trap, restart_the_fallen};

on_both_backends!(a_thawed_owner_gives_no_stale_read_and_loses_no_write);

async fn a_thawed_owner_gives_no_stale_read_and_loses_no_write(backend: Backend) {
    let mut cluster = harness::start(load::plan(backend)).await;
    let client = Client::builder().endpoints(cluster.endpoints()).connect().await.unwrap();
    let keys: Vec<_> = (0..100).map(|number| format!("key-{number}")).collect();
    for owner in [cluster.follower().await.unwrap(), cluster.master().await.unwrap()] {
        let direct = KvClient::connect(format!("http://{}", cluster.address(owner))).await.unwrap();
        try_join_all(keys.iter().map(|key| client.put(key, "old"))).await.unwrap();
        cluster.freeze(owner).unwrap();
        cluster.settled().await;
        try_join_all(keys.iter().map(|key| client.put(key, "new"))).await.unwrap();

        let mut waiting = pin!(join_all(keys.iter().map(async |key| {
            let get = GetRequest { key: key.clone().into(), ..Default::default() };
            let put = PutRequest { key: format!("{key}/{owner}").into(), ..Default::default() };
            let (mut reader, mut writer) = (direct.clone(), direct.clone());
            tokio::join!(reader.get(get), writer.put(put))
        })));
        // A round trip to the others gives the requests time to reach the frozen server's socket.
        tokio::select! {
            _ = &mut waiting => panic!("a frozen server answered"),
            _ = client.get("key-0") => cluster.thaw(owner).unwrap(),
        }
        for (key, (get, put)) in keys.iter().zip(waiting.await) {
            assert_eq!(get.unwrap().into_inner().value, "new");
            let stored =
                client.get(format!("{key}/{owner}")).await.unwrap().map(|entry| u64::from(entry.version));
            assert_eq!(stored, Some(put.unwrap().into_inner().version));
        }
        cluster.settled().await;
    }
}

/// The log segments of the incarnation that `server` last joined as.
fn log_of(cluster: &TestCluster, server: usize) -> Vec<PathBuf> {
    let log = cluster.log(server);
    let id = &log.rsplit_once("as incarnation ").unwrap().1[..16];
    let segments = paths_in(&cluster.shared_dir().join("logs")).into_iter();
    segments.filter(|segment| segment.to_string_lossy().contains(id)).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_writer_that_wakes_after_its_files_are_gone_can_do_no_harm() {
    let mut cluster = harness::start(load::plan(Backend::Embedded)).await;
    let mut load = Load::start(&cluster).await;
    for (role, cause, point) in [
        (Role::Follower, Cause::Load, Point::PutQueued),
        (Role::Master, Cause::Load, Point::PutSynced),
        (Role::Follower, Cause::Load, Point::CheckpointShipped),
        (Role::Follower, Cause::Load, Point::GarbageDue),
        (Role::Follower, Cause::AnotherJoins, Point::ReleaseShipped),
        (Role::Follower, Cause::AnotherDies, Point::TakeoverShipped),
        (Role::Master, Cause::AnotherDies, Point::MasterProvedLogsDead),
    ] {
        let sleeper = fire_trap(&mut cluster, role, cause, point, Action::Freeze).await;
        assert!(!log_of(&cluster, sleeper).is_empty());
        cluster.settled().await;
        let gone =
            async || Some(log_of(&cluster, sleeper)).filter(Vec::is_empty).ok_or("it is there".to_owned());
        wait::until("the sleeper's log to be deleted", gone).await.unwrap();
        cluster.thaw(sleeper).unwrap();
        restart_the_fallen(&mut cluster).await;
        load.wait_for_progress().await;
    }
    // Whatever a sleeper may have deleted or published, the mount alone must still have everything.
    (0..3).for_each(|server| cluster.wipe(server).unwrap());
    restart_the_fallen(&mut cluster).await;
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_shards_of_a_server_whose_fsync_hangs_move_to_the_others() {
    let mut cluster = harness::start(load::plan(Backend::Embedded)).await;
    let mut load = Load::start(&cluster).await;
    for hung in [cluster.follower().await.unwrap(), cluster.master().await.unwrap()] {
        cluster.inject(hung, Command::Mount(Some(DiskFault::HungSyncs))).await.unwrap();
        let moved = async || {
            let status = cluster.status().await?;
            let owns = status
                .servers
                .iter()
                .any(|server| server.address == cluster.address(hung) && server.shards > 0);
            (status.healthy && !owns).then_some(()).ok_or(format!("{status:?}"))
        };
        wait::until("its shards to move", moved).await.unwrap();
        load.wait_for_progress().await;
        cluster.inject(hung, Command::Mount(None)).await.unwrap();
        cluster.settled().await;
    }
    load.verify(&cluster).await;
}
