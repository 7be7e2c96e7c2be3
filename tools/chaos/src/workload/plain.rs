//! A plain gRPC caller, which knows no routes and never retries: servers forward for it.
//!
//! It keeps calling a server that does not answer, so one that thaws finds fresh requests waiting.

use std::sync::Arc;
use std::time::Duration;

use disco_client::wire::Channel;
use disco_client::{Batch, Bytes, Condition, Entry, Error, Recorder};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{self, DeleteRequest, Failure, GetRequest, PutRequest, put_request};
use fastrand::Rng;
use tokio::task::JoinSet;
use tonic::{Request, Response, Status};

use super::caller::{Caller, Shared};
use super::keys::Group;

const TIMEOUT: Duration = Duration::from_secs(5);

pub async fn run(mut caller: Caller, servers: Vec<(Channel, Recorder)>) {
    let mut calls = JoinSet::new();
    while caller.pause(8..9).await {
        let (channel, recorder) = servers[caller.rng.usize(..servers.len())].clone();
        calls.spawn(call(caller.shared.clone(), KvClient::new(channel), recorder, caller.rng.fork()));
        while calls.try_join_next().is_some() {}
    }
    calls.join_all().await;
}

async fn call(
    shared: Arc<Shared>,
    mut server: KvClient<Channel>,
    recorder: Recorder,
    mut rng: Rng,
) -> Option<()> {
    let key = Bytes::from(Group::pick(&mut rng).key(&mut rng));
    let namespace = shared.layout.namespace.name.clone();
    let name = Arc::from(namespace.as_str());
    match rng.u8(..20) {
        0..14 => {
            let recording = recorder.get(&name, &key)?;
            let read =
                answer(server.get(timed(GetRequest { key: key.clone(), namespace, ..Default::default() })))
                    .await;
            let entry = |read: v1::GetResponse| {
                read.found.then(|| {
                    Entry::from_wire(v1::Entry {
                        key,
                        value: read.value,
                        version: read.version,
                        ttl_ms: read.ttl_ms,
                    })
                })
            };
            recording.read(&shared.count(read.map(entry)));
        }
        14 => {
            let recording = recorder.write(&name, &Batch::new().delete(&key))?;
            let delete = DeleteRequest { key, namespace, ..Default::default() };
            recording.written(
                &shared.count(answer(server.delete(timed(delete))).await.map(|done| done.version.into())),
            );
        }
        choice => {
            let (value, if_absent) = (shared.unique_value(), choice == 15);
            let batch = if if_absent { Batch::new().require(&key, Condition::Absent) } else { Batch::new() };
            let recording = recorder.write(&name, &batch.put(&key, &value))?;
            let condition = if_absent.then_some(put_request::Condition::IfAbsent(true));
            let put = PutRequest { key, namespace, value: value.into(), condition, ..Default::default() };
            recording
                .written(&shared.count(answer(server.put(timed(put))).await.map(|done| done.version.into())));
        }
    }
    Some(())
}

async fn answer<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(TIMEOUT, call).await.unwrap_or_else(|_| Err(Status::cancelled("")));
    let failure = |status| Failure::from_status(&status).unwrap_or_else(|| Failure::unknown("no answer"));
    answer.map(Response::into_inner).map_err(|status| Error::from_failure(failure(status)))
}

fn timed<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.set_timeout(TIMEOUT * 4 / 5);
    request
}
