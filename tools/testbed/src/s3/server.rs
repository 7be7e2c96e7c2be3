//! MinIO, or failing that `s3s-fs`, with one bucket.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::{env, fs, io};

use tempfile::TempDir;

use super::account::Account;
use super::{Client, Proxy};
use crate::{Ports, Process, wait};

pub(super) const BUCKET: &str = "disco";
const MINIO: &str = "minio";
const S3S_FS: &str = "s3s-fs";

/// Killed, and its files removed, when dropped. Once started it needs no runtime.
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
        let client = Client::new(ports.address(0), account.clone());
        let make_bucket = async || client.make_bucket().map_err(|error| error.to_string());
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

    /// A new proxy before this server, with no fault yet.
    pub fn proxy(&self) -> io::Result<Proxy> {
        Proxy::start(self.address(), self.account.clone())
    }

    pub fn client(&self) -> Client {
        Client::new(self.address(), self.account.clone())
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
