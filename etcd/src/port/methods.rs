//! The methods that the port has, and what it says of those that it lacks.

use bytes::Bytes;
use tokio::time::Instant;
use tonic::Status;

use super::client::decode;
use super::{Client, Reply};
use crate::messages::commands::command::Kind;
use crate::messages::{AuthStatusResponse, DeleteRangeRequest, Empty, UnlockRequest};
use crate::parts::{Level, check_parts};

pub struct Method {
    /// In gRPC.
    pub path: &'static str,
    /// In the JSON gateway, after `/v3/`.
    pub json_path: &'static str,
    pub(super) rpc: Rpc,
    /// The names of its request and its response.
    pub(super) messages: [&'static str; 2],
}

macro_rules! methods {
    ($($rpc:ident: $path:literal, $json_path:literal, $request:ident -> $response:ident;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(super) enum Rpc { $($rpc,)* }

        pub const METHODS: &[Method] = &[$(Method {
            path: $path,
            json_path: $json_path,
            rpc: Rpc::$rpc,
            messages: [stringify!($request), stringify!($response)],
        },)*];
    };
}

methods! {
    Range: "/etcdserverpb.KV/Range", "kv/range", RangeRequest -> RangeResponse;
    Put: "/etcdserverpb.KV/Put", "kv/put", PutRequest -> PutResponse;
    Txn: "/etcdserverpb.KV/Txn", "kv/txn", TxnRequest -> TxnResponse;
    DeleteRange: "/etcdserverpb.KV/DeleteRange", "kv/deleterange", DeleteRangeRequest -> DeleteRangeResponse;
    Compact: "/etcdserverpb.KV/Compact", "kv/compaction", CompactionRequest -> HeaderResponse;
    Watch: "/etcdserverpb.Watch/Watch", "watch", WatchRequest -> WatchResponse;
    Grant: "/etcdserverpb.Lease/LeaseGrant", "lease/grant", LeaseGrantRequest -> LeaseResponse;
    Revoke: "/etcdserverpb.Lease/LeaseRevoke", "lease/revoke", LeaseId -> HeaderResponse;
    KeepAlive: "/etcdserverpb.Lease/LeaseKeepAlive", "lease/keepalive", LeaseId -> LeaseResponse;
    TimeToLive: "/etcdserverpb.Lease/LeaseTimeToLive", "lease/timetolive", LeaseTimeToLiveRequest -> LeaseTimeToLiveResponse;
    Leases: "/etcdserverpb.Lease/LeaseLeases", "lease/leases", Empty -> LeaseLeasesResponse;
    Lock: "/v3lockpb.Lock/Lock", "lock/lock", LockRequest -> LockResponse;
    Unlock: "/v3lockpb.Lock/Unlock", "lock/unlock", UnlockRequest -> HeaderResponse;
    Campaign: "/v3electionpb.Election/Campaign", "election/campaign", CampaignRequest -> CampaignResponse;
    Proclaim: "/v3electionpb.Election/Proclaim", "election/proclaim", ProclaimRequest -> HeaderResponse;
    Leader: "/v3electionpb.Election/Leader", "election/leader", LeaderRequest -> LeaderResponse;
    Observe: "/v3electionpb.Election/Observe", "election/observe", LeaderRequest -> LeaderResponse;
    Resign: "/v3electionpb.Election/Resign", "election/resign", ResignRequest -> HeaderResponse;
    MemberList: "/etcdserverpb.Cluster/MemberList", "cluster/member/list", Empty -> MemberListResponse;
    Status: "/etcdserverpb.Maintenance/Status", "maintenance/status", Empty -> StatusResponse;
    Alarm: "/etcdserverpb.Maintenance/Alarm", "maintenance/alarm", AlarmRequest -> AlarmResponse;
    Defragment: "/etcdserverpb.Maintenance/Defragment", "maintenance/defragment", Empty -> HeaderResponse;
    Authenticate: "/etcdserverpb.Auth/Authenticate", "auth/authenticate", AuthenticateRequest -> AuthenticateResponse;
    AuthStatus: "/etcdserverpb.Auth/AuthStatus", "auth/status", Empty -> AuthStatusResponse;
}

/// For a path of gRPC or JSON that is no method's.
pub(super) fn refusal(path: &str) -> Status {
    let path = path.to_ascii_lowercase();
    let ways = [
        ("member", "servers join by `disco serve` and leave by `disco drain`"),
        ("snapshot", "there is no bbolt file; use `disco backup` or `disco export`"),
        ("hash", "there are no replicas to compare; `disco verify` checks the files"),
        ("leader", "the master places namespaces; `disco drain` moves them off a server"),
        ("downgrade", "`disco upgrade` sets the cluster's format"),
        ("auth", "users and their rights are lines of the servers' --access-file"),
    ];
    let way = ways.iter().find(|(word, _)| path.contains(word)).map(|(_, way)| *way);
    let way =
        way.unwrap_or("this port has etcd's v3 API; `disco` and its clients use the server's --listen port");
    Status::unimplemented(format!("disco: there is no such call here: {way}"))
}

impl Client {
    pub(super) async fn unary(&self, rpc: Rpc, request: Bytes, deadline: Instant) -> Result<Reply, Status> {
        let command = match rpc {
            Rpc::Range => Kind::Range(decode(request)?),
            Rpc::Put => Kind::Put(decode(request)?),
            Rpc::Txn => Kind::Txn(check_parts(&request, Level::Txn).and_then(|()| decode(request))?),
            Rpc::DeleteRange => Kind::DeleteRange(decode(request)?),
            Rpc::Compact => Kind::Compact(decode(request)?),
            Rpc::Grant => self.grant(decode(request)?),
            Rpc::Revoke => Kind::Revoke(decode(request)?),
            Rpc::TimeToLive => Kind::TimeToLive(decode(request)?),
            Rpc::Leases => Kind::Leases(Empty {}),
            // Room is freed all the time, so that is done already.
            Rpc::Defragment => Kind::Head(Empty {}),
            _ => return Box::pin(self.compound(rpc, request)).await,
        };
        let answer = self.execute(command, deadline).await?;
        Ok(Reply { rest: answer.response.clone(), ..Reply::of(&self.header_only(&answer)) })
    }

    /// Those whose response is not just that of one command.
    async fn compound(&self, rpc: Rpc, request: Bytes) -> Result<Reply, Status> {
        Ok(match rpc {
            Rpc::Lock => Reply::of(&self.lock(decode(request)?).await?),
            Rpc::Unlock => {
                let UnlockRequest { key } = decode(request)?;
                let delete = Kind::DeleteRange(DeleteRangeRequest { key, ..Default::default() });
                Reply::of(&self.header_only(&self.ask(delete).await?))
            }
            Rpc::Campaign => Reply::of(&self.campaign(decode(request)?).await?),
            Rpc::Proclaim => Reply::of(&self.proclaim(decode(request)?).await?),
            Rpc::Leader => Reply::of(&self.leader(decode(request)?).await?),
            Rpc::Resign => Reply::of(&self.resign(decode(request)?).await?),
            Rpc::MemberList => Reply::of(&self.member_list().await?),
            Rpc::Status => Reply::of(&self.status().await?),
            Rpc::Alarm => Reply::of(&self.alarm(decode(request)?).await?),
            Rpc::AuthStatus => Reply::of(&AuthStatusResponse {
                header: Some(self.head().await?),
                enabled: self.store.is_guarded(),
            }),
            _ => return Err(refusal("")),
        })
    }
}
