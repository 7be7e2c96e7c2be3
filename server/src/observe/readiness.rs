//! Whether a server should be sent calls, and whether it should be restarted.

use std::time::Duration;

use disco_coordinator::records::MemberState;
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::Node;

const LIVENESS_PATIENCE: Duration = Duration::from_secs(3);

impl Node {
    /// Says why not, unless it is a member with a lease that is neither drained nor stopping.
    pub(crate) fn readiness(&self) -> Result<(), String> {
        let incarnation = self.incarnation().ok_or_else(|| self.not_joined())?;
        let why = match incarnation.membership.state() {
            MemberState::Draining => "it is drained until it restarts",
            MemberState::Leaving => "it is stopping",
            _ if incarnation.lease().check().is_none() => "its lease has lapsed",
            _ => return Ok(()),
        };
        Err(why.to_owned())
    }
}

/// Whether the control thread runs. It waits for no mount and no coordinator, so only a restart can mend it.
pub async fn is_live(control: &Handle) -> bool {
    matches!(timeout(LIVENESS_PATIENCE, control.spawn(async {})).await, Ok(Ok(())))
}
