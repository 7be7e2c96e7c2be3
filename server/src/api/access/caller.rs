//! The sender of an RPC, and its rights at one moment.

use std::sync::Arc;

use disco_proto::DEFAULT_NAMESPACE;
use disco_proto::v1::call::Operation;
use disco_proto::v1::{Failure, RangeRequest, Reason};
use tonic::Request;

use super::policy::Digest;
use super::rights::Rights;
use super::{ClientCertificate, Credentials, Right, Rule};
use crate::api::connection::Origin;
use crate::cluster::Routing;

#[derive(Clone)]
pub struct Caller {
    credentials: Arc<Credentials>,
    shown: Shown,
}

#[derive(Clone)]
enum Shown {
    Nothing,
    Token(Digest),
    Certificate(Arc<ClientCertificate>),
}

/// Good for one message.
pub struct Access {
    rights: Arc<Rights>,
    /// What gave the rights, for errors.
    credential: &'static str,
    /// Whether the cluster's servers have a key to know each other by.
    has_key: bool,
    /// The namespace id that was last looked up, and the right to it. An id never changes its name.
    last: (u32, Option<Right>),
}

impl Caller {
    pub fn new(credentials: Arc<Credentials>, authorization: Option<&[u8]>, origin: &Origin) -> Self {
        let token = authorization.and_then(|header| header.split_at_checked("Bearer ".len()));
        let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        Self::with_token(credentials, token.map(|(_, token)| token), origin)
    }

    /// The connection's certificate counts only if there is no token, or an empty one. A wrong token is refused.
    pub fn with_token(credentials: Arc<Credentials>, token: Option<&[u8]>, origin: &Origin) -> Self {
        let shown = match token.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty()) {
            Some(token) => Shown::Token(Digest::of(token)),
            None => origin.certificate.clone().map_or(Shown::Nothing, Shown::Certificate),
        };
        Self { credentials, shown }
    }

    /// The one that the auth layer attached.
    pub fn of<T>(request: &Request<T>) -> Result<&Self, Failure> {
        request.extensions().get().ok_or_else(|| forbidden("the call was not authenticated"))
    }

    /// And no token.
    pub fn shows_certificate(&self) -> bool {
        matches!(self.shown, Shown::Certificate(_))
    }

    pub fn access(&self) -> Result<Access, Failure> {
        let (token, name) = match &self.shown {
            Shown::Nothing => (None, None),
            Shown::Token(digest) => (Some(digest), None),
            Shown::Certificate(certificate) => (None, self.name_in(certificate)?),
        };
        let policy = self.credentials.policy.read();
        let (rights, credential) = match name {
            Some(name) => {
                (policy.certificate_rights(&name).inspect_err(|why| self.report(why))?, "certificate")
            }
            None => (policy.rights(token)?, "token"),
        };
        Ok(Access { rights, credential, has_key: policy.has_key, last: (0, None) })
    }

    /// etcd's clients do not show the cause. It is logged once for a connection, whose certificate is a trusted one.
    fn report(&self, refusal: &Failure) {
        if let Shown::Certificate(certificate) = &self.shown {
            certificate.reported.call_once(|| tracing::warn!("refused a client: {}", refusal.message));
        }
    }

    fn name_in(&self, certificate: &ClientCertificate) -> Result<Option<Arc<str>>, Failure> {
        let name = self.credentials.client_authorities().map(|authorities| certificate.name(&authorities));
        name.transpose()
            .map_err(|why| Failure::new(Reason::Unauthenticated, format!("the client's certificate {why}")))
    }

    pub fn meet(&self, rule: Rule) -> Result<Access, Failure> {
        let access = self.access()?;
        match rule {
            Rule::AdminEverywhere if access.rights.everywhere < Some(Right::Admin) => {
                Err(forbidden(format!("the {} lacks the right admin:*", access.credential)))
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

    /// The first namespace that the caller's line in the access file names, `*` aside.
    pub fn first_namespace(&self) -> Option<&str> {
        self.rights.first.as_deref()
    }

    /// Whether the caller's line names this namespace. `*` names none.
    pub fn names(&self, namespace: &str) -> bool {
        self.rights.names(namespace)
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
        Err(forbidden(format!("the {} lacks the right {}:{namespace}", self.credential, needed.name())))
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
            Operation::Etcd(_) if !operation.is_write() => Right::Read,
            Operation::Internal(_) => return self.as_server(),
            // The version is asked for only to delete a range, which is thus refused before it has begun.
            Operation::Write(_)
            | Operation::Update(_)
            | Operation::Renewal(_)
            | Operation::Transaction(_)
            | Operation::Etcd(_)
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
