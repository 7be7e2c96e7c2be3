//! A command that goes on, whose lines a test reads as they come.

use std::process::{Output, Stdio};

use disco_testbed::wait::MAX_WAIT;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::timeout;

pub struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// `None` once no process has its output open.
    pub async fn next(&mut self) -> Option<String> {
        timeout(MAX_WAIT, self.lines.next_line()).await.expect("no line came, and no end").unwrap()
    }

    pub async fn line(&mut self) -> String {
        self.next().await.expect("the output has ended")
    }

    pub async fn send(&mut self, input: &str) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_bytes()).await.unwrap();
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.child.id().unwrap() as i32).unwrap(), signal).unwrap();
    }

    /// Closes its input and output, and returns its exit code and its errors.
    pub async fn close(self) -> (Option<i32>, String) {
        drop(self.lines);
        let output = timeout(MAX_WAIT, self.child.wait_with_output()).await.expect("the command did not end");
        let Output { status, stderr, .. } = output.unwrap();
        (status.code(), String::from_utf8(stderr).unwrap())
    }

    /// The same, once it and all that it has started have ended by themselves, without another line.
    pub async fn end(mut self) -> (Option<i32>, String) {
        assert_eq!(self.next().await, None);
        self.close().await
    }
}
