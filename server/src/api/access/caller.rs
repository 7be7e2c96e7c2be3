//! The sender of an RPC, and its rights at one moment.

use std::sync::Arc;

use disco_proto::DEFAULT_NAMESPACE;
use disco_proto::v1::call::Operation;
use disco_proto::v1::{Failure, RangeRequest, Reason};
use tonic::Request;

use super::policy::Digest;
use super::rights::Rights;
use super::{Credentials, Right, Rule};
use crate::cluster::Routing;

#[derive(Clone)]
pub struct Caller {
    credentials: Arc<Credentials>,
    shown: Option<Digest>,
}

/// Good for one message.
pub struct Access {
    rights: Arc<Rights>,
    /// Whether the cluster's servers have a key to know each other by.
    has_key: bool,
    /// The namespace id that was last looked up, and the right to it. An id never changes its name.
    last: (u32, Option<Right>),
}

impl Caller {
    pub fn new(credentials: Arc<Credentials>, authorization: Option<&[u8]>) -> Self {
        let token = authorization.and_then(|header| header.split_at_checked("Bearer ".len()));
        let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        Self { credentials, shown: token.map(|(_, token)| Digest::of(token.trim_ascii())) }
    }

    /// The one that the auth layer attached.
    pub fn of<T>(request: &Request<T>) -> Result<&Self, Failure> {
        request.extensions().get().ok_or_else(|| forbidden("the call was not authenticated"))
    }

    pub fn access(&self) -> Result<Access, Failure> {
        let policy = self.credentials.policy.read();
        Ok(Access { rights: policy.rights(self.shown.as_ref())?, has_key: policy.has_key, last: (0, None) })
    }

    pub fn meet(&self, rule: Rule) -> Result<Access, Failure> {
        let access = self.access()?;
        match rule {
            Rule::AdminEverywhere if access.rights.everywhere < Some(Right::Admin) => {
                Err(forbidden("the token lacks the right admin:*"))
            }
            Rule::Member => access.as_server().map(|()| access),
            _ => Ok(access),
        }
    }
}

impl Access {
    pub fn is_member(&self) -> bool {
        self.rights.is_member
    }

    fn as_server(&self) -> Result<(), Failure> {
        match self.has_key && !self.is_member() {
            true => Err(forbidden("only servers that have this cluster's key may make this call")),
            false => Ok(()),
        }
    }

    /// Whether the namespace exists makes no difference.
    pub fn by_name(&self, needed: Right, namespace: &str) -> Result<(), Failure> {
        let namespace = if namespace.is_empty() { DEFAULT_NAMESPACE } else { namespace };
        if self.rights.on(namespace) >= Some(needed) {
            return Ok(());
        }
        disco_proto::validate::namespace_name(namespace)?;
        Err(forbidden(format!("the token lacks the right {}:{namespace}", needed.name())))
    }

    /// An id that this server has not heard of is refused, not waited for: it could turn out to be anyone's.
    #[inline]
    pub fn by_id(&mut self, needed: Right, id: u32, routing: &Routing) -> Result<(), Failure> {
        if self.rights.everywhere >= Some(needed) || (self.last.0 == id && self.last.1 >= Some(needed)) {
            return Ok(());
        }
        let name = &routing.namespace(id)?.name;
        self.last = (id, self.rights.on(name));
        self.by_name(needed, name)
    }

    #[inline]
    pub fn call(
        &mut self,
        namespace_id: u32,
        operation: &Operation,
        routing: &Routing,
    ) -> Result<(), Failure> {
        let needed = match operation {
            Operation::Get(_) | Operation::Peek(_) | Operation::Poll(_) => Right::Read,
            Operation::Transaction(transaction) if transaction.changes.is_empty() => Right::Read,
            Operation::Internal(_) => return self.as_server(),
            // The version is asked for only to delete a range, which is thus refused before it has begun.
            Operation::Write(_)
            | Operation::Update(_)
            | Operation::Renewal(_)
            | Operation::Transaction(_)
            | Operation::ShardVersion(_)
            | Operation::DeletePiece(_) => Right::Write,
        };
        self.by_id(needed, namespace_id, routing)
    }

    /// A range that has an id is read by it, whatever name it has.
    pub fn range(&mut self, range: &RangeRequest, routing: &Routing) -> Result<(), Failure> {
        match range.namespace_id {
            0 => self.by_name(Right::Read, &range.namespace),
            id => self.by_id(Right::Read, id, routing),
        }
    }
}

fn forbidden(why: impl Into<String>) -> Failure {
    Failure::new(Reason::Forbidden, why)
}
