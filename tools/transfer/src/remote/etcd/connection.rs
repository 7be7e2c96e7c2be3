//! Calls etcd: logs in, and goes on to the next member when one fails.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use disco_client::wire::{Channel, describe};
use disco_etcd::messages::{AuthenticateRequest, AuthenticateResponse};
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Endpoint;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use crate::limits::{MAX_PAGE_BYTES, PAGE_BYTES};
use crate::{Error, Remote};

const AUTHENTICATE: &str = "/etcdserverpb.Auth/Authenticate";
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Connection<'a> {
    remote: &'a Remote,
    members: Vec<Channel>,
    /// The one in use.
    member: Cell<usize>,
    token: RefCell<Option<AsciiMetadataValue>>,
    /// Until then a failure is most likely a wrong address or certificate, so each member is tried only once.
    has_answered: Cell<bool>,
}

impl<'a> Connection<'a> {
    pub async fn open(remote: &'a Remote) -> Result<Self, Error> {
        // It sends no pings: etcd hangs up on a client that sends them as often as DISCO's does.
        let open = |address| {
            let endpoint = Endpoint::from_shared(format!("http://{address}"))
                .map_err(|_| Error::Refused(format!("{address} is not an address")))?
                .initial_stream_window_size(PAGE_BYTES as u32)
                .initial_connection_window_size(PAGE_BYTES as u32);
            Ok(remote.dialer.open(endpoint, None))
        };
        let members = remote.url.addresses.iter().map(open).collect::<Result<_, Error>>()?;
        let etcd = Self { remote, members, member: 0.into(), token: None.into(), has_answered: false.into() };
        etcd.log_in().await.map_err(failure)?;
        Ok(etcd)
    }

    async fn log_in(&self) -> Result<(), Status> {
        let Some(login) = &self.remote.url.login else { return Ok(()) };
        let ask = AuthenticateRequest { name: login.user.clone(), password: login.password.expose().into() };
        self.token.take();
        match self.call_any_member::<AuthenticateResponse>(AUTHENTICATE, &ask).await {
            Ok(AuthenticateResponse { token, .. }) => *self.token.borrow_mut() = token.parse().ok(),
            Err(status) if status.message().ends_with("authentication is not enabled") => {}
            Err(status) => return Err(status),
        }
        Ok(())
    }

    /// Only for calls that may be repeated.
    pub async fn call<Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        ask: &(impl Message + Clone + 'static),
    ) -> Result<Answer, Status> {
        match self.call_any_member(path, ask).await {
            // A token lasts five minutes, unless etcd is told otherwise.
            Err(status) if status.code() == Code::Unauthenticated => {
                self.log_in().await?;
                self.call_any_member(path, ask).await
            }
            result => result,
        }
    }

    async fn call_any_member<Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        ask: &(impl Message + Clone + 'static),
    ) -> Result<Answer, Status> {
        let (start, mut attempts) = (Instant::now(), 0);
        loop {
            let member = self.member.get();
            let cause = match timeout(self.remote.timeout, self.call_member(member, path, ask.clone())).await
            {
                Err(_) => format!("no answer in {:?} (--timeout)", self.remote.timeout),
                Ok(Err(status)) if is_passing(&status) => describe(&status),
                Ok(result) => {
                    self.has_answered.set(true);
                    return result;
                }
            };
            self.member.set((member + 1) % self.members.len());
            attempts += 1;
            if attempts < self.members.len() {
                continue;
            }
            // The dialer's advice names the flags that are for DISCO.
            let cause =
                format!("{}: {}", self.remote.url.addresses[member], cause.replace("--tls", "--source-tls"));
            if !self.has_answered.get() {
                return Err(Status::unavailable(format!(
                    "cannot reach etcd at {cause}. Check the address, and whether it needs --source-tls-ca and \
                     --source-client-cert"
                )));
            }
            if start.elapsed() >= self.remote.timeout {
                return Err(Status::unavailable(format!("lost etcd at {cause}")));
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn call_member<Answer: Message + Default + 'static>(
        &self,
        member: usize,
        path: &'static str,
        ask: impl Message + 'static,
    ) -> Result<Answer, Status> {
        let mut request = Request::new(ask);
        if let Some(token) = self.token.borrow().clone() {
            request.metadata_mut().insert("token", token);
        }
        let mut grpc = Grpc::new(self.members[member].clone()).max_decoding_message_size(MAX_PAGE_BYTES);
        grpc.ready().await.map_err(|error| Status::unavailable(describe(&error)))?;
        Ok(grpc.unary(request, PathAndQuery::from_static(path), ProstCodec::default()).await?.into_inner())
    }
}

fn is_passing(status: &Status) -> bool {
    use Code::*;
    matches!(status.code(), Unavailable | Unknown | Cancelled | DeadlineExceeded | Internal)
}

pub fn failure(status: Status) -> Error {
    let text = status.message();
    match status.code() {
        Code::Unavailable => Error::Failed(text.to_owned()),
        // The last is etcd's code for a wrong password, and for none.
        Code::Unauthenticated | Code::PermissionDenied | Code::InvalidArgument => Error::Refused(format!(
            "etcd refuses: {text}; give a user that may read every key, in --source-auth-file"
        )),
        Code::Unimplemented => Error::Refused(format!("it does not serve etcd's v3 API: {text}")),
        _ => Error::Failed(format!("etcd answers: {text}")),
    }
}
