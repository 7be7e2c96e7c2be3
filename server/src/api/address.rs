//! Where a server listens, and where it says that it can be reached.

use std::net::{SocketAddr, ToSocketAddrs};

use disco_catalog::Error;
use tokio::net::TcpListener;

use crate::env::Peers;
use crate::observe::ask;

const MAX_ADDRESS_BYTES: usize = 260;

pub struct Addresses {
    pub listen: SocketAddr,
    advertise: Option<String>,
}

pub fn resolve(flag: &str, address: &str) -> Result<SocketAddr, Error> {
    let refuse = |why: String| Error::Refused(format!("{flag} {address:?} {why}"));
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-._:[]".contains(c);
    if address.len() > MAX_ADDRESS_BYTES || !address.chars().all(allowed) {
        return Err(refuse("is not of the form host:port".to_owned()));
    }
    let mut found = address
        .to_socket_addrs()
        .map_err(|error| refuse(format!("does not resolve as host:port: {error}")))?;
    found.next().ok_or_else(|| refuse("does not resolve".to_owned()))
}

impl Addresses {
    /// Waits for the resolver.
    pub fn new(listen: &str, advertise: Option<&str>) -> Result<Self, Error> {
        let socket = resolve("--listen", listen)?;
        let reached_at = advertise.map(|address| resolve("--advertise", address)).transpose()?;
        if reached_at.unwrap_or(socket).ip().is_unspecified() || reached_at.is_some_and(|at| at.port() == 0) {
            return Err(Error::Refused(format!(
                "others cannot reach this server at {}; give its address with --advertise host:port",
                advertise.unwrap_or(listen)
            )));
        }
        let advertise = advertise.or((socket.port() != 0).then_some(listen));
        Ok(Self { listen: socket, advertise: advertise.map(str::to_owned) })
    }

    /// The advertised host.
    pub fn host(&self) -> String {
        let named = self.advertise.as_ref().and_then(|address| address.rsplit_once(':'));
        named.map_or_else(|| self.listen.ip().to_string(), |(host, _)| host.to_owned())
    }

    /// Returns the listener and the address to advertise.
    pub async fn bind(self) -> Result<(TcpListener, String), Error> {
        let (listener, bound) = bind(self.listen).await?;
        Ok((listener, self.advertise.unwrap_or_else(|| bound.to_string())))
    }
}

/// Also returns the address that it has got.
pub async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let refuse = |error| Error::Refused(format!("cannot listen on {address}: {error}"));
    let listener = TcpListener::bind(address).await.map_err(refuse)?;
    listener.local_addr().map(|bound| (listener, bound)).map_err(refuse)
}

/// Refuses an advertised address at which another server answers.
pub async fn check_advertised(peers: &dyn Peers, address: &str, process: u64) -> Result<(), Error> {
    match ask(peers, address, Default::default()).await {
        Ok(answer) if answer.process == process => {}
        Ok(_) => {
            return Err(Error::Refused(format!("another server answers at {address}; check --advertise")));
        }
        // Others may be able to reach it all the same. The master finds out.
        Err(why) => tracing::warn!("cannot reach this server at its advertised address {address}: {why}"),
    }
    Ok(())
}
