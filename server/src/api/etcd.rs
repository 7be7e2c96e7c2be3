//! The etcd port: finds each caller's namespace, and holds it to the same rights and limits as the native port.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use disco_etcd::DEFAULT_NAMESPACE;
use disco_etcd::port::{Login, Members, Server, Sharing, Store};
use disco_proto::v1::{EtcdCall, Failure, Reason, etcd_call};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};

use super::access::{Caller, Right};
use super::auth_layer::AuthLayer;
use super::connection::Origin;
use super::services::deadline_in;
use crate::node::Node;

/// The user of etcd's own examples, who means no namespace.
const ROOT: &str = "root";

pub struct EtcdPort {
    pub node: Node,
    pub auth_layer: AuthLayer,
}

/// The port, to one connection.
struct Connected<'a> {
    port: &'a Arc<EtcdPort>,
    origin: Origin,
}

/// A namespace whose caller's rights are looked up for every command.
struct Guarded<S> {
    store: S,
    caller: Caller,
    port: Arc<EtcdPort>,
    _place: Option<OwnedSemaphorePermit>,
}

impl EtcdPort {
    pub async fn answer(self: Arc<Self>, origin: Origin, request: Request<Body>) -> Response<Body> {
        let deadline = deadline_in(request.headers());
        disco_etcd::port::answer(&Connected { port: &self, origin }, request, deadline).await
    }
}

impl Connected<'_> {
    fn guarded(&self, login: Login<'_>, is_watch: bool) -> Result<Arc<dyn Store>, Failure> {
        let Self { port, origin } = self;
        if origin.lacks_tls {
            return Err(Failure::invalid(
                "this server speaks only TLS, and the call came in plain text; use https",
            ));
        }
        let caller = Caller::with_token(port.auth_layer.credentials.clone(), login.token, origin);
        let access = caller.access()?;
        // What Authenticate returns is made of the password, so a certificate cannot stand in for that.
        if login.user.is_some() && caller.shows_certificate() {
            return Err(Failure::new(Reason::Unauthenticated, "the password is empty, and must be a token"));
        }
        // A caller that has namespaces of its own may keep the user name that it had in etcd.
        let may_mean = |user: &&str| {
            access.names(user) || (access.first_namespace().is_none() && !["", ROOT].contains(user))
        };
        let name = login
            .namespace
            .or(login.user.filter(may_mean))
            .or(access.first_namespace())
            .unwrap_or(DEFAULT_NAMESPACE);
        let _place = port.auth_layer.take_place(origin, access.is_member(), is_watch)?;
        access.by_name(Right::Read, name)?;
        let store = port.node.router.etcd_store(name)?;
        Ok(Arc::new(Guarded { store, caller, port: Arc::clone(port), _place }))
    }
}

impl Server for Connected<'_> {
    fn admit(&self, login: Login<'_>, is_watch: bool) -> Result<Arc<dyn Store>, Failure> {
        self.guarded(login, is_watch).inspect_err(|refusal| self.port.auth_layer.meter.fail(refusal))
    }

    fn health(&self) -> Result<(), String> {
        self.port.node.observer.member.readiness()
    }
}

impl<S: Store> Guarded<S> {
    fn require(&self, right: Right) -> Result<(), Failure> {
        let allowed = self.caller.access().and_then(|access| access.by_name(right, self.store.namespace()));
        allowed.inspect_err(|refusal| self.port.auth_layer.meter.fail(refusal))
    }
}

#[async_trait]
impl<S: Store> Store for Guarded<S> {
    async fn execute(&self, call: EtcdCall, sharing: Sharing, deadline: Instant) -> Result<Bytes, Failure> {
        let kind = call.kind();
        self.require(if kind == etcd_call::Kind::Write { Right::Write } else { Right::Read })?;
        let execute = |call| self.store.execute(call, sharing, deadline);
        let answer = self.port.auth_layer.meter.etcd(call, execute).await?;
        // A poll may have waited since before its token was revoked.
        if kind == etcd_call::Kind::Poll {
            self.require(Right::Read)?;
        }
        Ok(answer)
    }

    fn keep_watch(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        self.store.keep_watch(bytes)
    }

    fn namespace(&self) -> &str {
        self.store.namespace()
    }

    fn ids(&self) -> (u64, u64) {
        self.store.ids()
    }

    fn members(&self) -> Members {
        self.store.members()
    }

    fn random(&self) -> u64 {
        self.store.random()
    }

    fn is_guarded(&self) -> bool {
        self.port.auth_layer.credentials.has_access_file()
    }
}
