//! What an operator does while the others work.

use bytes::Bytes;
use disco_catalog::read_config;
use disco_maintenance::Pinning;
use disco_proto::v1::{
    CreateNamespaceRequest, DropNamespaceRequest, Mode, Namespace, SetNamespaceRequest, UpgradeRequest,
};
use tokio::time::{Instant, timeout};

use super::{ADMIN_PATIENCE, Client, ETCD, PREFIX_LEN};
use crate::world::Session;

impl Client {
    /// Gives one namespace a history that outlasts the run, and then changes those of the others again and again.
    pub async fn churn_histories(mut self, lasting: &Namespace) {
        while !self.set_history(&lasting.name, 3_600_000).await {
            self.world.wait(10..=500).await;
        }
        self.world.oracle.lock().keep_all_history(lasting.id);
        loop {
            let name = ["default", "write", "passing", ETCD]
                [self.rng.usize(..3 + usize::from(self.world.shape.has_etcd))];
            let history_ms = [0, 200, 2_000][self.rng.usize(..3)];
            self.set_history(name, history_ms).await;
            self.world.wait(0..=4000).await;
        }
    }

    async fn set_history(&mut self, name: &str, history_ms: u64) -> bool {
        let request =
            SetNamespaceRequest { name: name.to_owned(), history_ms: Some(history_ms), ..Default::default() };
        let link = self.any_server();
        let set = link.request(|node| async move {
            node.admin.set_namespace(request, Instant::now() + ADMIN_PATIENCE).await
        });
        matches!(set.await, Ok(Ok(_)))
    }

    /// At some time, and until it succeeds.
    pub async fn upgrade(mut self) {
        self.world.wait(0..=6000).await;
        loop {
            let (link, patience) = (self.any_server(), self.world.millis(1..=3000));
            let upgraded = link.request(move |node| async move {
                node.admin.upgrade(UpgradeRequest::default(), Instant::now() + patience).await
            });
            if let Ok(Ok(_)) = upgraded.await {
                return self.world.check(|oracle| oracle.upgraded());
            }
            self.world.wait(10..=200).await;
        }
    }

    /// Takes the cuts of backups, on a server's machine. A backup dies with that, and leaves its pins and holds behind.
    pub async fn back_up(mut self) {
        // Few transactions fall between two cuts, so some runs take one backup after another.
        let is_constant = self.rng.u8(..6) == 0;
        while is_constant || self.rng.u8(..3) > 0 {
            self.world.wait(if is_constant { 1..=200 } else { 0..=4000 }).await;
            let Some(machine) = self.rng.choice(self.world.live_processes()) else { continue };
            let coordinator = Session::of(&machine);
            let backup = async {
                let config = read_config(&coordinator).await.ok()??;
                let pins = Pinning::new(&coordinator, &config, self.rng.u64(..));
                if let Ok(checkpoints) = pins.acquire(ADMIN_PATIENCE).await {
                    self.world.check(|oracle| oracle.check_backup(&checkpoints));
                }
                pins.release().await.ok()
            };
            let _ = timeout(3 * ADMIN_PATIENCE, backup).await;
        }
    }

    /// Tries until it succeeds.
    pub async fn create_namespace(&mut self, name: &str, mode: Mode) -> Namespace {
        let request = CreateNamespaceRequest {
            name: name.to_owned(),
            mode: mode.into(),
            prefix_len: if mode == Mode::Locality { PREFIX_LEN as u32 } else { 0 },
            batch_size: if mode == Mode::Write { self.world.shape.batch_size } else { 0 },
            delimiter: if mode == Mode::Delimiter { "-".into() } else { Bytes::new() },
            nonce: self.rng.u64(1..),
            ..Default::default()
        };
        loop {
            let (link, request) = (self.any_server(), request.clone());
            let created = link.request(|node| async move {
                node.admin.create_namespace(request, Instant::now() + ADMIN_PATIENCE).await
            });
            if let Ok(Ok(namespace)) = created.await {
                return namespace;
            }
            self.world.wait(10..=200).await;
        }
    }

    /// Creates and drops a namespace, again and again, while the others use it.
    pub async fn churn_namespaces(mut self) {
        loop {
            self.world.wait(0..=8000).await;
            let modes = [Mode::Default, Mode::Locality, Mode::Write, Mode::Delimiter, Mode::Etcd];
            let mode = modes[self.rng.usize(..4 + usize::from(self.world.shape.has_etcd))];
            let Namespace { name, id, .. } = self.create_namespace("passing", mode).await;
            self.world.wait(0..=3000).await;
            loop {
                let (link, request) = (
                    self.any_server(),
                    DropNamespaceRequest { name: name.clone(), id, ..Default::default() },
                );
                let dropped = link.request(|node| async move {
                    node.admin.drop_namespace(request, Instant::now() + ADMIN_PATIENCE).await
                });
                if let Ok(Ok(())) = dropped.await {
                    break self.world.oracle.lock().namespace_dropped(id);
                }
                self.world.wait(10..=200).await;
            }
        }
    }
}
