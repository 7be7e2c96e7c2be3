//! One pipelined connection to Redis. It is never opened again: a cursor means nothing to a restarted server.

use std::fmt::Display;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use redis_async::resp::{FromResp, RespCodec, RespValue};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::codec::Framed;

use crate::{Error, Login, Remote};

pub struct Connection {
    socket: Framed<TcpStream, RespCodec>,
    timeout: Duration,
}

impl Connection {
    pub async fn open(remote: &Remote) -> Result<Self, Error> {
        let socket = within(remote.timeout, TcpStream::connect(&remote.url.addresses[0])).await?;
        socket.set_nodelay(true).map_err(unreachable)?;
        let mut redis = Self { socket: Framed::new(socket, RespCodec), timeout: remote.timeout };
        if let Some(Login { user, password }) = &remote.url.login {
            let (user, password) = (user.as_bytes(), password.expose().as_bytes());
            let words: &[&[u8]] =
                if user.is_empty() { &[b"AUTH", password] } else { &[b"AUTH", user, password] };
            redis.call::<()>(words).await?;
        }
        Ok(redis)
    }

    pub async fn call<T: FromResp>(&mut self, words: &[&[u8]]) -> Result<T, Error> {
        self.send(words).await?;
        parse(self.receive().await?)
    }

    /// It may stay in the buffer until the next `receive`.
    pub async fn send(&mut self, words: &[&[u8]]) -> Result<(), Error> {
        let command =
            RespValue::Array(words.iter().map(|word| RespValue::BulkString(word.to_vec())).collect());
        within(self.timeout, self.socket.feed(command)).await
    }

    pub async fn receive(&mut self) -> Result<RespValue, Error> {
        within(self.timeout, self.socket.flush()).await?;
        let reply = within(self.timeout, async { self.socket.next().await.transpose() }).await?;
        reply.ok_or_else(|| unreachable("it closed the connection"))
    }
}

pub fn parse<T: FromResp>(reply: RespValue) -> Result<T, Error> {
    let RespValue::Error(text) = reply else {
        return T::from_resp(reply).map_err(|_| unexpected());
    };
    // An unknown command is echoed, even one with a password.
    let text = text.split(", with args").next().unwrap_or_default().trim_end_matches('.');
    Err(match text.split(' ').next() {
        Some("NOAUTH") => {
            Error::Refused("Redis needs a login; give user:password in --source-auth-file".to_owned())
        }
        Some("LOADING" | "BUSY" | "MASTERDOWN") => Error::Failed(format!("Redis cannot answer now: {text}")),
        _ => Error::Refused(format!("Redis refuses: {text}")),
    })
}

pub fn unexpected() -> Error {
    Error::Failed("it does not answer as Redis does".to_owned())
}

async fn within<T>(limit: Duration, io: impl Future<Output = Result<T, impl Display>>) -> Result<T, Error> {
    let late = |_| unreachable(format_args!("no answer in {limit:?} (--timeout)"));
    timeout(limit, io).await.map_err(late)?.map_err(unreachable)
}

fn unreachable(cause: impl Display) -> Error {
    Error::Failed(format!("cannot reach Redis: {cause}"))
}
