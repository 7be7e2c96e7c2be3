//! Opens connections, with TLS and a token if there are any.

use std::sync::Arc;

use disco_proto::secret::Secret;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::RwLock;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Endpoint, Uri};
use tonic::{Request, Status};
use tower::{BoxError, ServiceExt};

use super::Trust;
use super::channel::{CONNECT_TIMEOUT, RANGE_WINDOW, endpoint};

/// A connection whose every call carries the token.
pub type Channel = InterceptedService<tonic::transport::Channel, Dialer>;

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Clones share their credentials. A new trust holds from the next connection, and a new token from the next RPC.
#[derive(Clone, Default)]
pub struct Dialer(Arc<RwLock<Credentials>>);

#[derive(Default)]
struct Credentials {
    trust: Option<Trust>,
    authorization: Option<AsciiMetadataValue>,
}

impl Dialer {
    pub fn set_trust(&self, trust: Trust) {
        self.0.write().trust = Some(trust);
    }

    pub fn set_token(&self, token: &Secret) {
        let mut header = AsciiMetadataValue::try_from(format!("Bearer {}", token.expose())).ok();
        header.iter_mut().for_each(|header| header.set_sensitive(true));
        self.0.write().authorization = header;
    }

    /// A connection for ranges and unary calls.
    pub fn channel(&self, address: &str) -> Result<Channel, String> {
        Ok(self.open(endpoint(address, RANGE_WINDOW)?, None))
    }

    /// It connects at first use, and again after a break. `prefix` is sent before anything else.
    pub fn open(&self, mut endpoint: Endpoint, prefix: Option<u8>) -> Channel {
        if self.0.read().trust.is_some()
            && let Some(authority) = endpoint.uri().authority()
            && let Ok(origin) = format!("https://{authority}").parse()
        {
            endpoint = endpoint.origin(origin);
        }
        let dialer = self.clone();
        let connect = tower::service_fn(move |uri| {
            let connecting = timeout(CONNECT_TIMEOUT, connect(uri, prefix, dialer.0.read().trust.clone()));
            async { connecting.await.unwrap_or_else(|_| Err("it does not answer".into())).map(TokioIo::new) }
        });
        InterceptedService::new(endpoint.connect_with_connector_lazy(connect), self.clone())
    }
}

async fn connect(uri: Uri, prefix: Option<u8>, trust: Option<Trust>) -> Result<Box<dyn Io>, BoxError> {
    let host = uri.host().unwrap_or_default().to_owned();
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let mut socket = tcp.oneshot(uri).await?.into_inner();
    socket.write_all(prefix.as_slice()).await?;
    Ok(match trust {
        Some(trust) => Box::new(trust.handshake(&host, socket).await?),
        None => Box::new(socket),
    })
}

impl Interceptor for Dialer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0.read().authorization {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
