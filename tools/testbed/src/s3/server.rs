//! MinIO, or failing that `s3s-fs`, with one bucket.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::{env, fs, io};

use tempfile::TempDir;

use super::account::{Account, encode};
use super::http::{Connection, Headers, Request};
use super::xml;
use crate::{Ports, Process, wait};

const BUCKET: &str = "disco";
const MINIO: &str = "minio";
const S3S_FS: &str = "s3s-fs";

/// Killed, and its files removed, when dropped. Once started it needs no runtime, and its methods block.
pub struct Server {
    process: Process,
    program: &'static str,
    ports: Ports,
    account: Account,
    _dir: TempDir,
}

impl Server {
    /// The program that [`start`](Self::start) runs. Fails if none is installed.
    pub fn program() -> io::Result<&'static str> {
        let path = env::var_os("PATH").unwrap_or_default();
        let installed = |name: &&str| env::split_paths(&path).any(|folder| folder.join(name).is_file());
        [MINIO, S3S_FS].into_iter().find(installed).ok_or_else(|| {
            let advice = "install MinIO (conda-forge's minio-server), or the crate s3s-fs";
            io::Error::other(format!("neither {MINIO} nor {S3S_FS} is on PATH: {advice}"))
        })
    }

    /// Returns once its bucket exists.
    pub async fn start() -> io::Result<Self> {
        let (program, account) = (Self::program()?, Account::random());
        let (dir, ports) = (TempDir::with_prefix("disco-s3-")?, Ports::reserve(1)?);
        fs::create_dir(dir.path().join("data"))?;
        let mut command = command(program, ports.address(0), &account, dir.path());
        let mut process = Process::spawn(&mut command, &dir.path().join("s3.log"))?;
        let make_bucket = async || {
            let made = call(ports.address(0), &account, "PUT", format!("/{BUCKET}"), &[]);
            made.map(drop).map_err(|error| error.to_string())
        };
        wait::until_ready(program, std::slice::from_mut(&mut process), make_bucket).await?;
        Ok(Self { process, program, ports, account, _dir: dir })
    }

    /// If not, it is `s3s-fs`.
    pub fn is_minio(&self) -> bool {
        self.program == MINIO
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn address(&self) -> SocketAddr {
        self.ports.address(0)
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    /// `s3://BUCKET/prefix`.
    pub fn url(&self, prefix: &str) -> String {
        format!("s3://{BUCKET}/{prefix}")
    }

    /// The `AWS_*` variables that lead a client here: always the keys, the region and the endpoint.
    pub fn env(&self) -> Vec<(String, String)> {
        self.account.env(&self.endpoint())
    }

    /// The secret key, which no log may show.
    pub fn secret(&self) -> &str {
        &self.account.secret
    }

    /// The keys that start with `prefix`, in order.
    pub fn list(&self, prefix: &str) -> io::Result<Vec<String>> {
        let (mut keys, mut from) = (Vec::new(), String::new());
        loop {
            let target = format!("/{BUCKET}?list-type=2&prefix={}{from}", encode(prefix));
            let page = call(self.address(), &self.account, "GET", target, &[])?;
            let page = String::from_utf8_lossy(&page);
            keys.extend(xml::texts(&page, "Key").map(str::to_owned));
            match xml::texts(&page, "NextContinuationToken").find(|token| !token.is_empty()) {
                Some(token) => from = format!("&continuation-token={}", encode(token)),
                None => return Ok(keys),
            }
        }
    }

    pub fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        self.call_on("GET", key, &[])
    }

    pub fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.call_on("PUT", key, bytes).map(drop)
    }

    pub fn delete(&self, key: &str) -> io::Result<()> {
        self.call_on("DELETE", key, &[]).map(drop)
    }

    fn call_on(&self, method: &str, key: &str, body: &[u8]) -> io::Result<Vec<u8>> {
        let path = key.split('/').map(encode).collect::<Vec<_>>().join("/");
        call(self.address(), &self.account, method, format!("/{BUCKET}/{path}"), body)
    }
}

fn command(program: &str, address: SocketAddr, account: &Account, dir: &Path) -> Command {
    let mut command = Process::command(program);
    if program == MINIO {
        command.args(["server", "--quiet", "--certs-dir", "certs", "--address", &address.to_string()]);
        command.env("MINIO_ROOT_USER", &account.key_id).env("MINIO_ROOT_PASSWORD", &account.secret);
        command.env("MINIO_BROWSER", "off").env("MINIO_UPDATE", "off");
    } else {
        command.args(["--host", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command.args(["--access-key", &account.key_id, "--secret-key", &account.secret]);
    }
    command.arg(dir.join("data")).current_dir(dir);
    command
}

fn call(
    address: SocketAddr,
    account: &Account,
    method: &str,
    target: String,
    body: &[u8],
) -> io::Result<Vec<u8>> {
    let mut request =
        Request { method: method.to_owned(), target, headers: Headers::default(), body: body.to_vec() };
    request.headers.set("host", address);
    request.headers.set("content-length", body.len());
    account.sign(&mut request);
    let mut connection = Connection::open(address)?;
    connection.socket().set_read_timeout(Some(wait::MAX_WAIT))?;
    let reply = connection.call(&request)?;
    let kind = match reply.status {
        200..300 => return Ok(reply.body),
        404 => io::ErrorKind::NotFound,
        _ => io::ErrorKind::Other,
    };
    let text = String::from_utf8_lossy(&reply.body);
    Err(io::Error::new(kind, format!("{method} {} gave {}: {text}", request.target, reply.status)))
}
