//! Accepts connections and shakes hands, within a time limit.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;

use disco_catalog::Error;
use disco_proto::timing::{FIRST_BACKOFF, HANDSHAKE};
use futures::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::auth_layer::AuthLayer;
use super::capacity::{Capacity, Slot};
use super::connection::Connection;
use crate::api::access::{Credentials, SecurityOptions};
use crate::observe::CallMeter;

const BACKLOG: usize = 128;

type Handover = mpsc::Sender<Connection>;

pub struct Acceptor {
    credentials: Arc<Credentials>,
    capacity: Arc<Capacity>,
    /// A thread of their own: on the control thread they would delay leases, and a data thread may wait for a disk.
    handshakes: Handle,
    _ends_that_thread: oneshot::Sender<()>,
}

/// The stream registers each connection with the runtime that polls it.
pub(super) fn handover() -> (Handover, impl Stream<Item = io::Result<Connection>>) {
    let (sender, receiver) = mpsc::channel(BACKLOG);
    (sender, ReceiverStream::new(receiver).map(Connection::adopt))
}

impl Acceptor {
    pub fn new(credentials: Arc<Credentials>, options: &SecurityOptions) -> Result<Self, Error> {
        let no_thread = |error| Error::Unavailable(format!("cannot start a thread: {error}"));
        let runtime = Builder::new_current_thread().enable_all().build().map_err(no_thread)?;
        let (handshakes, (end, ended)) = (runtime.handle().clone(), oneshot::channel());
        let thread = std::thread::Builder::new().name("disco-accept".into());
        thread.spawn(move || runtime.block_on(ended).ok()).map_err(no_thread)?;
        Ok(Self { credentials, capacity: Capacity::new(options), handshakes, _ends_that_thread: end })
    }

    pub(super) fn auth_layer(&self, meter: Arc<CallMeter>) -> AuthLayer {
        AuthLayer { credentials: self.credentials.clone(), capacity: self.capacity.clone(), meter }
    }

    pub(super) async fn accept(&self, listener: TcpListener, control: Handover, data: Handover) {
        loop {
            match listener.accept().await {
                Ok((socket, from)) => {
                    let slot = Arc::new(self.capacity.arrive());
                    let sorted =
                        sort(socket, self.credentials.clone(), slot.clone(), control.clone(), data.clone());
                    self.handshakes.spawn(async move {
                        tokio::select! {
                            biased;
                            () = poll_fn(|context| slot.poll_closing(context)) => {}
                            sorted = sorted => if let Err(error) = sorted {
                                tracing::debug!("dropped a connection from {from}: {error}");
                            },
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(FIRST_BACKOFF).await;
                }
            }
        }
    }
}

async fn sort(
    socket: TcpStream,
    credentials: Arc<Credentials>,
    slot: Arc<Slot>,
    control: Handover,
    data: Handover,
) -> io::Result<()> {
    let opening = Connection::open(socket, credentials.acceptor(), slot);
    let (connection, is_control) = timeout(HANDSHAKE, opening).await??;
    let threads = if is_control { control } else { data };
    threads.send(connection).await.map_err(|_| io::Error::other("the server is stopping"))
}
