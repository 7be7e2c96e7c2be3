//! Lets a test look into the bucket, and change it.

use std::io;
use std::net::SocketAddr;

use super::account::{Account, encode};
use super::http::{Connection, Headers, Reply, Request};
use super::server::BUCKET;
use super::{listing, xml};
use crate::wait::MAX_WAIT;

/// Its methods block, and never try again. Keys are those of the whole bucket.
#[derive(Clone)]
pub struct Client {
    address: SocketAddr,
    account: Account,
}

impl Client {
    pub(super) fn new(address: SocketAddr, account: Account) -> Self {
        Self { address, account }
    }

    pub(super) fn make_bucket(&self) -> io::Result<()> {
        self.call(self.request("PUT", format!("/{BUCKET}"), &[])).map(drop)
    }

    /// The keys that start with `prefix`, in the order in which they came.
    pub fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let request = self.request("GET", format!("/{BUCKET}?list-type=2&prefix={}", encode(prefix)), &[]);
        let entries = listing::read_whole(request, |request| self.send(request))?.map_err(refusal)?;
        Ok(entries.iter().flat_map(|entry| xml::texts(entry, "Key")).map(str::to_owned).collect())
    }

    pub fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        self.call(self.request("GET", path_of(key), &[]))
    }

    pub fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.call(self.request("PUT", path_of(key), bytes)).map(drop)
    }

    /// A conditional put, which fails if the key exists.
    pub fn create(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        let mut request = self.request("PUT", path_of(key), bytes);
        request.headers.set("if-none-match", "*");
        self.call(request).map(drop)
    }

    pub fn delete(&self, key: &str) -> io::Result<()> {
        self.call(self.request("DELETE", path_of(key), &[])).map(drop)
    }

    fn request(&self, method: &str, target: String, body: &[u8]) -> Request {
        let mut headers = Headers::default();
        headers.set("host", self.address);
        headers.set("content-length", body.len());
        Request { method: method.to_owned(), target, headers, body: body.to_vec() }
    }

    fn call(&self, mut request: Request) -> io::Result<Vec<u8>> {
        let reply = self.send(&mut request)?;
        if (200..300).contains(&reply.status) { Ok(reply.body) } else { Err(refusal(reply)) }
    }

    fn send(&self, request: &mut Request) -> io::Result<Reply> {
        self.account.sign(request);
        let mut connection = Connection::open(self.address)?;
        connection.socket().set_read_timeout(Some(MAX_WAIT))?;
        connection.call(request)
    }
}

fn path_of(key: &str) -> String {
    format!("/{BUCKET}/{}", key.split('/').map(encode).collect::<Vec<_>>().join("/"))
}

fn refusal(reply: Reply) -> io::Error {
    let kind = match reply.status {
        404 => io::ErrorKind::NotFound,
        412 => io::ErrorKind::AlreadyExists,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, format!("S3 answered {}: {}", reply.status, String::from_utf8_lossy(&reply.body)))
}
