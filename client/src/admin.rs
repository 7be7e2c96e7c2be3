//! Calls on the cluster as a whole.

use std::time::Duration;

use disco_proto::clock::millis;
use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::{
    DrainRequest, DropNamespaceRequest, Failure, GetStatusRequest, Mode, SetNamespaceRequest, UndrainRequest,
    UpgradeRequest,
};
use disco_proto::validate;
use tonic::Code;

use crate::deadline::Deadline;
use crate::retry::Retry;
use crate::wire::Channel;
use crate::{Client, Error, ErrorKind, Namespace, NamespaceOptions, Status};

impl Client {
    /// Creates a namespace, and returns a handle on it once every server knows it.
    ///
    /// A name has at most 64 ASCII letters, digits, `-`, `_` and `.`, and starts with a letter or digit.
    pub async fn create_namespace(&self, name: &str, options: NamespaceOptions) -> Result<Self, Error> {
        let mut request = options.request(name);
        validate::new_namespace(&request).map_err(Error::from_failure)?;
        request.nonce = self.cluster.request_ids[0].nonce();
        request.cluster_id = self.cluster.id.clone();
        let mut retry = Retry::new(&self.cluster, self.timeout);
        if request.mode() == Mode::Delimiter {
            self.cluster.require_format_2("a delimiter", retry.deadline).await?;
        }
        if request.mode() == Mode::Etcd {
            self.cluster.require_format_2("the mode etcd", retry.deadline).await?;
        }
        if request.history_ms > 0 {
            self.cluster.require_format_2("a history", retry.deadline).await?;
        }
        let create =
            |mut admin: AdminClient<_>, request| async move { admin.create_namespace(request).await };
        let created = self.ask(&mut retry, request, create).await;
        created.map_err(|error| if retry.in_doubt { error.in_doubt() } else { error })?;
        Ok(self.with_namespace(name))
    }

    /// Sets how long a namespace stores its changes for watches, and returns once every server knows that.
    ///
    /// History begins now. Changes that are older than `history` are deleted soon after, and with zero all are.
    pub async fn set_history(&self, name: &str, history: Duration) -> Result<(), Error> {
        let history_ms = millis(history);
        validate::namespace_name(name).and(validate::history(history_ms)).map_err(Error::from_failure)?;
        let (name, cluster_id) = (name.to_owned(), self.cluster.id.clone());
        let request = SetNamespaceRequest { name, history_ms: Some(history_ms), cluster_id };
        let mut retry = self.at_format_2("a history").await?;
        let set = |mut admin: AdminClient<_>, request| async move { admin.set_namespace(request).await };
        self.ask(&mut retry, request, set).await.map(drop).map_err(|error| of_order(error, &retry))
    }

    /// Drops a namespace with all its keys, and returns once no server serves it.
    pub async fn drop_namespace(&self, name: &str) -> Result<(), Error> {
        validate::namespace_name(name).map_err(Error::from_failure)?;
        let mut retry = Retry::new(&self.cluster, self.timeout);
        // With the id, a repeated request cannot drop a namespace that has taken the name meanwhile.
        let id = self.cluster.fresh_routes(retry.deadline).await?.namespace(name)?.id;
        let request = DropNamespaceRequest { name: name.to_owned(), id, cluster_id: self.cluster.id.clone() };
        let remove = |mut admin: AdminClient<_>, request| async move { admin.drop_namespace(request).await };
        let dropped = self.ask(&mut retry, request, remove).await;
        dropped.map(drop).map_err(|error| if retry.in_doubt { error.in_doubt() } else { error })
    }

    /// Lists the namespaces, by name.
    pub async fn namespaces(&self) -> Result<Vec<Namespace>, Error> {
        let routes = self.cluster.fresh_routes(Deadline::after(self.timeout)).await?;
        Ok(routes.namespaces().iter().map(Namespace::from_wire).collect())
    }

    /// Reports how the cluster is. It succeeds whenever one server answers.
    pub async fn status(&self) -> Result<Status, Error> {
        let request = GetStatusRequest { cluster_id: self.cluster.id.clone() };
        let status = |mut admin: AdminClient<_>, request| async move { admin.get_status(request).await };
        self.ask(&mut Retry::new(&self.cluster, self.timeout), request, status).await.map(Status::from_wire)
    }

    /// Moves all shards off the server that advertises `address`, and returns once others own them.
    ///
    /// That server takes no shard until it is [undrained](Self::undrain) or restarts. The last one that takes shards
    /// is refused. A drain goes on after a timeout, and calling this again waits for it.
    pub async fn drain(&self, address: &str) -> Result<(), Error> {
        let request = DrainRequest { address: address.to_owned(), cluster_id: self.cluster.id.clone() };
        let mut retry = Retry::new(&self.cluster, self.timeout);
        let deadline = retry.deadline;
        let drain =
            |mut admin: AdminClient<_>, request| async move { admin.drain(deadline.request(request)).await };
        let drained = self.ask(&mut retry, request, drain).await;
        drained.map(drop).map_err(|error| of_order(error, &retry))
    }

    /// Lets the server that advertises `address` take shards again, and returns before they arrive.
    ///
    /// It calls off a drain that is under way, and changes nothing on a server that is not drained.
    pub async fn undrain(&self, address: &str) -> Result<(), Error> {
        let request = UndrainRequest { address: address.to_owned(), cluster_id: self.cluster.id.clone() };
        let mut retry = self.at_format_2("`undrain`").await?;
        let deadline = retry.deadline;
        let undrain = |mut admin: AdminClient<_>, request| async move {
            admin.undrain(deadline.request(request)).await
        };
        let undrained = self.ask(&mut retry, request, undrain).await;
        undrained.map(drop).map_err(|error| of_order(error, &retry))
    }

    /// Raises the cluster's format to the newest, and returns it once every server offers its features.
    ///
    /// It is refused while a server runs an older version, and afterwards no such server can join. Calling it again
    /// finishes an upgrade that was interrupted, and otherwise changes nothing.
    pub async fn upgrade(&self) -> Result<u32, Error> {
        let request = UpgradeRequest { cluster_id: self.cluster.id.clone() };
        let mut retry = Retry::new(&self.cluster, self.timeout);
        let upgrade = |mut admin: AdminClient<_>, request| async move {
            admin.upgrade(request).await.map_err(|status| match status.code() {
                Code::Unimplemented => Failure::invalid(
                    "a server runs an older version; restart every server with the new one, and then upgrade",
                )
                .into(),
                _ => status,
            })
        };
        let upgraded = self.ask(&mut retry, request, upgrade).await;
        upgraded.map(|it| it.format).map_err(|error| of_order(error, &retry))
    }

    /// Begins a call that a cluster of format 1 refuses.
    pub(crate) async fn at_format_2(&self, what: &str) -> Result<Retry<'_>, Error> {
        let retry = Retry::new(&self.cluster, self.timeout);
        self.cluster.require_format_2(what, retry.deadline).await?;
        Ok(retry)
    }

    async fn ask<Request: Clone, Response, Answer>(
        &self,
        retry: &mut Retry<'_>,
        request: Request,
        send: impl Fn(AdminClient<Channel>, Request) -> Answer,
    ) -> Result<Response, Error>
    where
        Answer: Future<Output = Result<tonic::Response<Response>, tonic::Status>>,
    {
        self.ask_any(retry, request, |channel, request| send(AdminClient::new(channel), request)).await
    }

    /// Sends a request that is safe to repeat to one server after another, until one has an answer.
    pub(crate) async fn ask_any<Request: Clone, Response, Answer>(
        &self,
        retry: &mut Retry<'_>,
        request: Request,
        send: impl Fn(Channel, Request) -> Answer,
    ) -> Result<Response, Error>
    where
        Answer: Future<Output = Result<tonic::Response<Response>, tonic::Status>>,
    {
        loop {
            let peer = self.cluster.routes().for_channel(None);
            match retry.attempt(&peer, send(peer.channel(), request.clone())).await {
                Ok(response) => return Ok(response.into_inner()),
                Err(failure) => retry.recover(&peer, failure).await?,
            }
        }
    }
}

/// An order to a server may stand although the call timed out.
fn of_order(error: Error, retry: &Retry) -> Error {
    if retry.in_doubt && error.kind() == ErrorKind::Unavailable { error.in_doubt() } else { error }
}
