//! An accepted connection, from its first byte to the threads that serve it.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use disco_client::wire::{Io, TLS_READ_BYTES};
use disco_proto::timing::KEEPALIVE;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::CONTROL_PREFIX;
use super::access::{ClientCertificate, Tls};
use super::authority::AuthorityRewriter;
use super::capacity::Slot;

const TLS_HANDSHAKE: u8 = 0x16;

pub struct Connection {
    stream: Stream,
    origin: Origin,
    /// Until the first headers have been read.
    rewriter: Option<AuthorityRewriter>,
}

enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<BufReader<TcpStream>>>),
}

/// What a call knows of its connection.
#[derive(Clone)]
pub struct Origin {
    pub slot: Arc<Slot>,
    /// It is plain text to a server that has TLS. It is served only so that its calls can be told that.
    pub lacks_tls: bool,
    /// The client has its key. Whether it is trusted is for [`Caller`](super::access::Caller) to find out.
    pub certificate: Option<Arc<ClientCertificate>>,
}

impl Connection {
    /// Shakes hands. Also says whether the connection is for heartbeats.
    pub async fn open(
        mut socket: TcpStream,
        acceptor: Option<Tls>,
        slot: Arc<Slot>,
    ) -> io::Result<(Self, bool)> {
        socket.set_nodelay(true)?;
        // HTTP/1 has no pings by which to find that a caller's machine has gone.
        let probes = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        let is_control = peek(&socket).await? == CONTROL_PREFIX;
        if is_control {
            socket.read_u8().await?;
        }
        let wants_tls = peek(&socket).await? == TLS_HANDSHAKE;
        let mut origin = Origin { slot, lacks_tls: acceptor.is_some() && !wants_tls, certificate: None };
        let stream = match acceptor {
            _ if !wants_tls => Stream::Plain(socket),
            Some(acceptor) => {
                let (stream, certificate) =
                    acceptor.accept(BufReader::with_capacity(TLS_READ_BYTES, socket)).await?;
                origin.certificate = certificate.map(Arc::new);
                Stream::Tls(Box::new(stream))
            }
            None => {
                // Any TLS client takes text for what it is. Closing with its hello unread would be a reset instead.
                socket.write_all(b"this server does not speak TLS\n").await?;
                socket.shutdown().await?;
                tokio::io::copy(&mut socket.take(TLS_READ_BYTES as u64), &mut tokio::io::sink()).await?;
                return Err(io::Error::other("it asks for TLS, and this server has no --tls-cert"));
            }
        };
        Ok((Self { stream, origin, rewriter: None }, is_control))
    }

    /// Registers the socket with the calling runtime.
    pub fn adopt(mut self) -> io::Result<Self> {
        let socket = match &mut self.stream {
            Stream::Plain(socket) => socket,
            Stream::Tls(stream) => stream.get_mut().0.get_mut(),
        };
        *socket = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(self)
    }

    /// For etcd's clients. Call it before any read.
    pub fn rewrite_authority(&mut self) {
        self.rewriter = Some(AuthorityRewriter::default());
    }

    pub fn origin(&self) -> Origin {
        self.origin.clone()
    }

    fn io(&mut self, context: &Context<'_>) -> io::Result<Pin<&mut dyn Io>> {
        let has_lapsed = self.origin.certificate.as_ref().is_some_and(|certificate| certificate.has_lapsed());
        if has_lapsed || self.origin.slot.poll_closing(context).is_ready() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let io: &mut dyn Io = match &mut self.stream {
            Stream::Plain(socket) => socket,
            Stream::Tls(stream) => stream,
        };
        Ok(Pin::new(io))
    }
}

async fn peek(socket: &TcpStream) -> io::Result<u8> {
    let mut next = [0];
    match socket.peek(&mut next).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(next[0]),
    }
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Connection {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Polled<()> {
        let this = self.get_mut();
        let Some(mut rewriter) = this.rewriter.take() else {
            return this.io(context)?.poll_read(context, buffer);
        };
        let read = rewriter.poll_read(buffer, |into| this.io(context)?.poll_read(context, into));
        this.rewriter = Some(rewriter).filter(|rewriter| !rewriter.is_done());
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        self.get_mut().io(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Polled<usize> {
        self.get_mut().io(context)?.poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<()> {
        self.get_mut().io(context)?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<()> {
        self.get_mut().io(context)?.poll_shutdown(context)
    }
}
