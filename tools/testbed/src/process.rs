//! A child process that cannot outlive us.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};

use rustix::process::Pid;
pub use rustix::process::Signal;

/// Leaves a watchdog that kills its own process group when our end of the pipe closes, then becomes the program.
/// It ignores the hang-up that a group with a frozen member gets when its parent dies.
const WITH_WATCHDOG: &str =
    r#"exec 3<&0; (trap '' HUP; read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" 3<&- </dev/null"#;

/// Killed when it is dropped, and when this process dies in any way.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
    _watchdog_pipe: Option<ChildStdin>,
}

impl Process {
    /// A command for `program`, to fill in and give to [`spawn`](Self::spawn). It sees none of our
    /// variables for DISCO, AWS or MinIO, which could lead it to a real cluster or account.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", WITH_WATCHDOG, "sh"]).arg(program);
        for (name, _) in std::env::vars_os() {
            if ["DISCO_", "AWS_", "MINIO_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
                command.env_remove(name);
            }
        }
        // With no keys, a client of S3 would ask a cloud's metadata address for some.
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    /// Its output and errors are appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> io::Result<Self> {
        let output = File::options().create(true).append(true).open(log)?;
        let mut child = command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn()?;
        Ok(Self { _watchdog_pipe: child.stdin.take(), child, log: log.to_owned() })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing once the process has ended.
    pub fn signal(&mut self, signal: Signal) -> io::Result<()> {
        if self.exit_status()?.is_none() {
            rustix::process::kill_process(Pid::from_child(&self.child), signal)?;
        }
        Ok(())
    }

    /// Linux only.
    pub(crate) fn kill_children(&self) -> io::Result<()> {
        for thread in fs::read_dir(format!("/proc/{}/task", self.pid()))? {
            let children = fs::read_to_string(thread?.path().join("children")).unwrap_or_default();
            for child in children.split_whitespace().filter_map(|pid| Pid::from_raw(pid.parse().ok()?)) {
                rustix::process::kill_process(child, Signal::KILL)?;
            }
        }
        Ok(())
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    /// All that its log holds.
    pub fn output(&self) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(&self.log)?).into_owned())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
