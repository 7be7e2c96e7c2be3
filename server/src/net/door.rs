//! Accepts connections and shakes hands, within a time limit.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::capacity::{Capacity, Ticket};
use super::connection::Connection;
use super::gate::Gate;
use crate::access::Guard;
use crate::observe::CallMeter;
use crate::{Error, SecurityOptions};

const BACKLOG: usize = 128;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// After a failed accept, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Handover = mpsc::Sender<Connection>;

pub struct Door {
    guard: Arc<Guard>,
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

impl Door {
    pub fn new(guard: Arc<Guard>, options: &SecurityOptions) -> Result<Self, Error> {
        let no_thread = |error| Error::Unavailable(format!("cannot start a thread: {error}"));
        let runtime = Builder::new_current_thread().enable_all().build().map_err(no_thread)?;
        let (handshakes, (end, ended)) = (runtime.handle().clone(), oneshot::channel());
        let thread = std::thread::Builder::new().name("disco-door".into());
        thread.spawn(move || runtime.block_on(ended).ok()).map_err(no_thread)?;
        Ok(Self { guard, capacity: Capacity::new(options), handshakes, _ends_that_thread: end })
    }

    pub fn guard(&self) -> &Arc<Guard> {
        &self.guard
    }

    pub(super) fn gate(&self, meter: Arc<CallMeter>) -> Gate {
        Gate { guard: self.guard.clone(), capacity: self.capacity.clone(), meter }
    }

    pub(super) async fn accept(self, listener: TcpListener, control: Handover, data: Handover) {
        loop {
            match listener.accept().await {
                Ok((socket, from)) => {
                    let ticket = Arc::new(self.capacity.arrive());
                    let sorted =
                        sort(socket, self.guard.clone(), ticket.clone(), control.clone(), data.clone());
                    self.handshakes.spawn(async move {
                        tokio::select! {
                            biased;
                            () = poll_fn(|context| ticket.poll_dismissed(context)) => {}
                            sorted = sorted => if let Err(error) = sorted {
                                tracing::debug!("dropped a connection from {from}: {error}");
                            },
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

async fn sort(
    socket: TcpStream,
    guard: Arc<Guard>,
    ticket: Arc<Ticket>,
    control: Handover,
    data: Handover,
) -> io::Result<()> {
    let opening = Connection::open(socket, guard.acceptor(), ticket);
    let (connection, is_control) = timeout(HANDSHAKE_PATIENCE, opening).await??;
    let threads = if is_control { control } else { data };
    threads.send(connection).await.map_err(|_| io::Error::other("the server is stopping"))
}
