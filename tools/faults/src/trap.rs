//! Stops the process at a named step.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use parking_lot::Mutex;
use signal_hook::consts::{SIGKILL, SIGSTOP};
use signal_hook::low_level::raise;

use crate::Action;
use disco_server::Point;

pub struct Traps {
    pub armed: Mutex<Option<Trap>>,
    /// Held until the command that arms a trap is answered, which a stopped process could not do.
    pub arming: Mutex<()>,
    proof: File,
}

pub struct Trap {
    pub point: Point,
    pub passings_left: u32,
    pub action: Action,
}

impl Traps {
    pub fn new(proof: &Path) -> io::Result<Self> {
        Ok(Self {
            armed: Mutex::new(None),
            arming: Mutex::new(()),
            proof: File::options().create(true).append(true).open(proof)?,
        })
    }

    /// What to do now, if this passing fires the trap.
    pub fn pass(&self, point: Point) -> Option<Action> {
        let mut armed = self.armed.lock();
        let trap = armed.as_mut().filter(|trap| trap.point == point)?;
        trap.passings_left = trap.passings_left.saturating_sub(1);
        let Trap { action, .. } = armed.take_if(|trap| trap.passings_left == 0)?;
        drop(armed);
        drop(self.arming.lock());
        if let Err(error) = (&self.proof).write_all(format!("{point}\n").as_bytes()) {
            tracing::error!("cannot record that {point} was reached: {error}");
        }
        Some(action)
    }
}

pub fn crash() -> ! {
    raise(SIGKILL).ok();
    std::process::abort()
}

/// `raise` aims at this thread. A signal to the process could let the thread run on past its point.
pub fn freeze() {
    raise(SIGSTOP).ok();
}
