//! Stands before every service, and lets an RPC through only by its rule and within the limits.

use std::future::ready;
use std::sync::Arc;
use std::task::{Context, Poll};

use disco_etcd::port::METHODS;
use disco_proto::v1::{Failure, Reason};
use futures::future::BoxFuture;
use http_body_util::BodyExt;
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response, header};
use tower::{Layer, Service};

use super::capacity::Capacity;
use super::connection::Origin;
use crate::api::access::{Caller, Credentials, Rule};
use crate::observe::CallMeter;

const NEEDS_TLS: &str = "this server speaks only TLS, and the call came in plain text; connect with TLS \
                         (--tls or --tls-ca)";
const WRONG_PORT: &str =
    "disco: this port has DISCO's own protocol; etcd's clients use the server's --etcd-listen port";

#[derive(Clone)]
pub struct AuthLayer {
    pub credentials: Arc<Credentials>,
    pub capacity: Arc<Capacity>,
    pub meter: Arc<CallMeter>,
}

impl AuthLayer {
    /// Attaches the caller. What it returns is held until the RPC ends.
    fn admit(
        &self,
        rule: Rule,
        request: &mut Request<Body>,
    ) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        // Taken out, so that nothing behind the auth layer can log it.
        let authorization = request.headers_mut().remove(header::AUTHORIZATION);
        let is_watch = request.uri().path().ends_with("/Watch");
        if rule == Rule::Anyone {
            let Capacity { health_checks, health_watches, .. } = &*self.capacity;
            let quota = if is_watch { health_watches } else { health_checks };
            return quota.take().map(Some);
        }
        let origin = request.extensions().get::<Origin>().filter(|origin| !origin.lacks_tls);
        let origin = origin.ok_or_else(|| Failure::new(Reason::Unauthenticated, NEEDS_TLS))?;
        let caller = Caller::new(
            self.credentials.clone(),
            authorization.as_ref().map(|header| header.as_bytes()),
            origin,
        );
        let is_member = caller.meet(rule)?.is_member();
        let place = self.take_place(origin, is_member, is_watch)?;
        request.extensions_mut().insert(caller);
        Ok(place)
    }

    /// Counts a known caller's connection and call against the limits.
    pub fn take_place(
        &self,
        origin: &Origin,
        is_member: bool,
        is_watch: bool,
    ) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        origin.slot.admit(is_member)?;
        if is_watch {
            let too_many = |refusal: Failure| Failure::new(Reason::TooManyWatches, refusal.message);
            return self.capacity.watches.take().map(Some).map_err(too_many);
        }
        (!is_member).then(|| self.capacity.calls.take()).transpose()
    }
}

impl<S> Layer<S> for AuthLayer {
    type Service = AuthService<S>;

    fn layer(&self, inner: S) -> AuthService<S> {
        AuthService { auth_layer: self.clone(), inner }
    }
}

#[derive(Clone)]
pub struct AuthService<S> {
    auth_layer: AuthLayer,
    inner: S,
}

impl<S> Service<Request<Body>> for AuthService<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send + 'static, Error: Send + 'static>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Some(rule) = Rule::of(request.uri().path()) else {
            let is_etcd = METHODS.iter().any(|method| method.path == request.uri().path());
            let why = if is_etcd { WRONG_PORT } else { "there is no such RPC" };
            return Box::pin(ready(Ok(Status::unimplemented(why).into_http())));
        };
        let place = match self.auth_layer.admit(rule, &mut request) {
            Ok(place) => place,
            Err(refusal) => {
                self.auth_layer.meter.fail(&refusal);
                return Box::pin(ready(Ok(Status::from(refusal).into_http())));
            }
        };
        let response = self.inner.call(request);
        // The body owns this, so a stream keeps its place to its end.
        let keep_place = move |status: Status| {
            let _ = &place;
            status
        };
        Box::pin(async { Ok(response.await?.map(|body| Body::new(body.map_err(keep_place)))) })
    }
}
