//! Members, status and alarms. Each server with an etcd port is a member, and the namespace's owner is the leader.

use tonic::Status;

use super::{Client, id_of};
use crate::messages::alarm_request::AlarmAction;
use crate::messages::commands::Usage;
use crate::messages::commands::command::Kind;
use crate::messages::*;

/// The etcd that it answers as. Kubernetes asks for a watch's progress only from 3.5.13 on.
pub(super) const VERSION: &str = "3.5.13";
pub(super) const CLUSTER_VERSION: &str = "3.5.0";

impl Client {
    pub(super) async fn member_list(&self) -> Result<MemberListResponse, Status> {
        let header = Some(self.head().await?);
        let member = |(address, url): (String, String)| Member {
            id: id_of(&address),
            peer_ur_ls: vec![format!("disco://{address}")],
            client_ur_ls: vec![url],
            name: address,
        };
        Ok(MemberListResponse {
            header,
            members: self.store.members().list.into_iter().map(member).collect(),
        })
    }

    pub(super) async fn status(&self) -> Result<StatusResponse, Status> {
        let (usage, header): (Usage, _) = self.ask_for(Kind::Usage(Empty {})).await?;
        let leader = id_of(&self.store.members().owner);
        // No etcd is empty, and tools divide by its size.
        let db_size = usage.bytes.max(1) as i64;
        Ok(StatusResponse {
            header: Some(header),
            version: VERSION.to_owned(),
            db_size,
            db_size_in_use: db_size,
            leader,
            raft_index: header.revision as u64,
            raft_applied_index: header.revision as u64,
            raft_term: header.raft_term,
            errors: Vec::from_iter(usage.is_full.then(|| format!("memberID:{leader} alarm:NOSPACE "))),
        })
    }

    /// An alarm stands while its cause does, so there is none to switch on or off.
    pub(super) async fn alarm(&self, asked: AlarmRequest) -> Result<AlarmResponse, Status> {
        if asked.action() == AlarmAction::Activate {
            return Err(Status::unimplemented(
                "disco: NOSPACE follows the room on the disks; --reserve sets its level",
            ));
        }
        let (usage, header): (Usage, _) = self.ask_for(Kind::Usage(Empty {})).await?;
        let alarm =
            AlarmMember { member_id: id_of(&self.store.members().owner), alarm: AlarmType::Nospace.into() };
        let is_listed = usage.is_full && asked.action() == AlarmAction::Get;
        Ok(AlarmResponse { header: Some(header), alarms: Vec::from_iter(is_listed.then_some(alarm)) })
    }
}
