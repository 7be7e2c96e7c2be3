//! What each RPC asks of its caller.

/// An RPC that has no rule is refused to all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Even without TLS, which the probes of orchestrators may not speak.
    Anyone,
    /// It tells how the cluster is laid out, and of a namespace's keys only if the token may read them.
    AnyToken,
    /// Its handler checks the right to the namespace, which only the message names.
    ByNamespace,
    AdminEverywhere,
    Member,
}

impl Rule {
    pub fn of(path: &str) -> Option<Self> {
        Some(match path.strip_prefix('/')?.split_once('/')? {
            ("disco.v1.Kv", "Get" | "Put" | "Delete" | "Batch" | "GetRange" | "Multiplex")
            | (
                "disco.v1.Kv",
                "ReadRange" | "Count" | "DeleteRange" | "GetMany" | "PutMany" | "Add" | "Update" | "Renew"
                | "Watch" | "Transact",
            )
            | ("disco.v1.Usage", "GetNamespaceStats" | "Locate")
            | ("disco.v1.Admin", "CreateNamespace" | "SetNamespace" | "DropNamespace") => Self::ByNamespace,
            ("disco.v1.Admin", "GetRouteMap" | "GetStatus")
            | ("disco.v1.Usage", "GetTop")
            | ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => {
                Self::AnyToken
            }
            ("disco.v1.Admin", "Drain" | "Undrain" | "CompareShard" | "Upgrade") => Self::AdminEverywhere,
            ("grpc.health.v1.Health", _) => Self::Anyone,
            (service, _) if service.starts_with("disco.internal.") => Self::Member,
            _ => return None,
        })
    }
}
