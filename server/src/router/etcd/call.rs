//! A command that is no poll, at its owner.

use std::sync::Arc;

use disco_etcd::owner;
use disco_proto::v1::EtcdCall;
use disco_proto::v1::reply::Outcome;

use crate::router::snapshot::{Next, RouteSnapshot};
use crate::router::{Call, Router};
use crate::shard::host::{EtcdCommand, Host, Refusal, Shard};

/// A command that needs a scan.
pub struct Scanned {
    host: Arc<Host>,
    shard: Arc<Shard>,
    command: Arc<EtcdCommand>,
}

impl Router {
    /// As [`attempt`](Self::attempt) does for other calls.
    pub(in crate::router) fn attempt_etcd(
        &self,
        routes: &RouteSnapshot,
        asked: &EtcdCall,
        call: &mut Call,
    ) -> Result<(), Next> {
        let (host, shard) = routes.find(call.shard, &self.cluster.own_address)?;
        let command = EtcdCommand::of_call(call.namespace_id, asked, routes.routing.tick)?;
        let outcome = match owner::check(&command.kind) {
            Ok(()) => shard.run_etcd(host, &command, &call.fetched, &mut call.responder),
            Err(error) => Ok(Some(Outcome::Etcd(owner::refusal(error)))),
        };
        match outcome {
            Err(Refusal::NeedsScan) => Err(Next::ScanEtcd(Box::new(Scanned {
                host: host.clone(),
                shard,
                command: Arc::new(command),
            }))),
            other => self.finish_etcd(call, (host, &shard), &command, other),
        }
    }

    /// A scan ends when its caller gives up, however long it takes until then.
    pub(in crate::router) async fn scan_etcd(&self, scanned: &Scanned, call: &mut Call) -> Result<(), Next> {
        let Scanned { host, shard, command } = scanned;
        let outcome = match &mut call.responder {
            Some(responder) if !command.is_write => {
                let answer = responder.unless_closed(shard.read_by_scan(host, command.clone())).await;
                answer.map(|answer| Some(Outcome::Etcd(answer)))
            }
            responder => shard.write_by_scan(host, command.clone(), &call.fetched, responder).await,
        };
        self.finish_etcd(call, (host, shard), command, outcome)
    }

    fn finish_etcd(
        &self,
        call: &mut Call,
        (host, shard): (&Host, &Arc<Shard>),
        command: &EtcdCommand,
        outcome: Result<Option<Outcome>, Refusal>,
    ) -> Result<(), Next> {
        call.answer(host, outcome.map_err(|refusal| Next::after(refusal, host, shard))?)?;
        self.traffic.count_keys(shard.id, command.namespace_id, command.kind.first_key(), command.is_write);
        Ok(())
    }
}
