//! Calls to servers, from clients and from each other: lost, late, repeated, or cut off one way.

use std::sync::Arc;

use async_trait::async_trait;
use disco_proto::internal::{
    HeartbeatRequest, HeartbeatResponse, LoadRequest, LoadResponse, ReadRequest, SizesRequest, SizesResponse,
};
use disco_proto::v1::Failure;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_server::{Chunks, Node, Peers, Undelivered};
use futures::StreamExt;
use tokio::sync::oneshot;

use super::{Process, Trouble, World};

pub fn address(server: usize) -> String {
    format!("s{server}")
}

pub fn server_at(address: &str) -> Option<usize> {
    address.strip_prefix('s')?.parse().ok()
}

/// From a server, or from a client, to a server.
#[derive(Clone)]
pub struct Link {
    pub world: Arc<World>,
    pub from: Option<usize>,
    pub to: usize,
}

impl Link {
    fn is_flaky(&self) -> bool {
        self.from.into_iter().chain([self.to]).any(|end| self.world.weather.has(end, Trouble::NetworkFlaky))
    }

    /// Fails, after a while, if the message is lost.
    async fn travel(&self, from: Option<usize>, to: Option<usize>) -> Result<(), Undelivered> {
        let (world, flaky) = (&self.world, self.is_flaky());
        world.wait(if flaky && world.one_in(8) { 20..=3000 } else { 1..=2 }).await;
        let is_cut = to.is_some_and(|to| {
            world.weather.has(to, Trouble::Unreachable)
                || from.is_some_and(|from| world.weather.has(from, Trouble::CannotReach(to)))
        });
        if is_cut || (flaky && world.one_in(6)) {
            world.wait(1..=1000).await;
            return Err(Undelivered::Lost("the connection broke".to_owned()));
        }
        Ok(())
    }

    /// Runs `work` as a task of the server. A request that is on its way arrives whatever becomes of its caller.
    pub async fn request<T, F>(&self, work: impl FnOnce(Node) -> F + Send + 'static) -> Result<T, Undelivered>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let link = self.clone();
        let round_trip = tokio::spawn(async move {
            link.travel(link.from, Some(link.to)).await?;
            let listening = link.world.process(link.to).and_then(|process| Some((process.node()?, process)));
            let listening = listening.filter(|_| !link.world.weather.has(link.to, Trouble::Refusing));
            let (node, process) = listening.ok_or(Undelivered::NotSent("connection refused".to_owned()))?;
            let (reply, replied) = oneshot::channel();
            process.clone().spawn(Box::pin(async move {
                let result = work(node).await;
                process.running().await;
                let _ = reply.send(result);
            }));
            let result = replied.await.map_err(|_| Undelivered::Lost("connection reset".to_owned()))?;
            link.travel(Some(link.to), link.from).await.map(|()| result)
        });
        round_trip.await.unwrap_or_else(|error| Err(Undelivered::Lost(error.to_string())))
    }

    /// One attempt at a get or a write. A twin of a write may arrive long after it.
    pub async fn call(&self, namespace_id: u32, operation: Operation) -> Result<Outcome, Undelivered> {
        let is_step = matches!(operation, Operation::Internal(_));
        if operation.is_write()
            && self.world.one_in(if self.is_flaky() || is_step { 3 } else { 40 })
            && (is_step || self.world.oracle.lock().duplicate(&operation))
        {
            let (link, twin) = (self.clone(), operation.clone());
            tokio::spawn(async move {
                link.world.wait(if link.world.one_in(2) { 0..=20 } else { 20..=4000 }).await;
                let _ = link.call_once(namespace_id, twin).await;
            });
        }
        self.call_once(namespace_id, operation).await
    }

    async fn call_once(&self, namespace_id: u32, operation: Operation) -> Result<Outcome, Undelivered> {
        let link = self.clone();
        self.request(move |node| async move {
            let call = node.router.call(namespace_id, operation.clone(), link.from.is_none());
            link.witness(namespace_id, &operation, call).await
        })
        .await
    }

    /// Has the oracle judge an answer as it leaves the server, which is stricter than when it arrives.
    pub async fn witness(
        &self,
        namespace_id: u32,
        operation: &Operation,
        call: impl Future<Output = Outcome>,
    ) -> Outcome {
        // A step of a transaction is judged by what it logs.
        if matches!(operation, Operation::Internal(_)) {
            return call.await;
        }
        let process = self.world.process(self.to);
        let question = self.world.oracle.lock().ask(namespace_id, operation);
        let outcome = call.await;
        if let Some(process) = process {
            process.running().await;
            self.world.check(|oracle| oracle.answered(process.pid, question, operation, &outcome));
        }
        outcome
    }
}

pub(super) struct Network(pub Arc<Process>);

impl Network {
    async fn link(&self, address: &str) -> Link {
        self.0.running().await;
        let to = server_at(address).expect("servers learn addresses only from each other");
        Link { world: self.0.world.clone(), from: Some(self.0.server), to }
    }
}

fn describe(undelivered: Undelivered) -> String {
    let (Undelivered::NotSent(why) | Undelivered::Lost(why)) = undelivered;
    why
}

#[async_trait]
impl Peers for Network {
    async fn heartbeat(&self, address: &str, request: HeartbeatRequest) -> Result<HeartbeatResponse, String> {
        let link = self.link(address).await;
        link.request(move |node| async move { node.observer.heartbeat(request) }).await.map_err(describe)
    }

    async fn forward(
        &self,
        address: &str,
        namespace_id: u32,
        operation: Operation,
    ) -> Result<Outcome, Undelivered> {
        self.link(address).await.call(namespace_id, operation).await
    }

    async fn scan(&self, address: &str, request: ReadRequest) -> Result<Chunks, Failure> {
        let link = self.link(address).await;
        let unavailable = |undelivered| Failure::unavailable(describe(undelivered));
        let chunks = link
            .request(|node| async move { node.router.scan(request).await })
            .await
            .map_err(unavailable)??;
        let carried = chunks.then(move |chunk| {
            let link = link.clone();
            async move { link.travel(Some(link.to), link.from).await.map_err(unavailable).and(chunk) }
        });
        Ok(carried.boxed())
    }

    async fn count(&self, address: &str, request: ReadRequest) -> Result<u64, Failure> {
        let link = self.link(address).await;
        let count = link.request(|node| async move { node.router.count_owned(request).await }).await;
        count.map_err(|undelivered| Failure::unavailable(describe(undelivered)))?
    }

    async fn sizes(&self, address: &str, request: SizesRequest) -> Result<SizesResponse, String> {
        let link = self.link(address).await;
        let answer = link.request(|node| async move { node.observer.own_sizes(request).await }).await;
        answer.map_err(describe)?.map_err(|failure| failure.message)
    }

    async fn load(&self, address: &str, request: LoadRequest) -> Result<LoadResponse, String> {
        let link = self.link(address).await;
        let answer = link.request(|node| async move { node.observer.own_load(request) }).await;
        answer.map_err(describe)?.map_err(|failure| failure.message)
    }

    fn keep_only(&self, _: &[String]) {}
}
