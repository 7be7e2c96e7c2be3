//! Who calls, and which namespace it asks for.
//!
//! Authenticate stores nothing. What it returns is the namespace and the password, which is a token of the access file.
//! So it is good on every server, for as long as that token is.

use std::sync::Arc;

use bytes::Bytes;
use disco_proto::v1::{Failure, Reason};
use tokio::time::Instant;
use tonic::Status;
use tonic::codegen::http::{HeaderMap, header};

use super::client::decode;
use super::{Client, Reply, Server, Store};
use crate::error::{own_status, status_of, with_cause};
use crate::messages::commands::command::Kind;
use crate::messages::{AuthenticateRequest, AuthenticateResponse, Empty};

const NAMESPACE: &str = "namespace=";
const BASIC: &[u8] = b"Basic ";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Login<'a> {
    /// The name given to Authenticate, which may be that of a namespace.
    pub user: Option<&'a str>,
    /// The namespace that Authenticate has found.
    pub namespace: Option<&'a str>,
    pub token: Option<&'a [u8]>,
}

/// No token has a space.
fn parse(shown: &str) -> Login<'_> {
    let (before, token) = shown.trim().rsplit_once(' ').unwrap_or(("", shown.trim()));
    let token = Some(token.as_bytes()).filter(|token| !token.is_empty());
    Login { user: None, namespace: before.strip_prefix(NAMESPACE), token }
}

pub(super) fn admit(
    server: &dyn Server,
    headers: &HeaderMap,
    is_watch: bool,
) -> Result<Arc<dyn Store>, Status> {
    let shown = headers.get("token").or_else(|| headers.get(header::AUTHORIZATION));
    // Its user would pass for a token, and the call go to another namespace than was meant.
    if shown
        .is_some_and(|it| it.as_bytes().get(..BASIC.len()).is_some_and(|it| it.eq_ignore_ascii_case(BASIC)))
    {
        return Err(Status::invalid_argument(
            "disco: Basic authentication is not used; call /v3/auth/authenticate, and send its token as Authorization",
        ));
    }
    // What is not text is a wrong token, and not none.
    let login = shown.map(|shown| parse(shown.to_str().unwrap_or("?"))).unwrap_or_default();
    server.admit(login, is_watch).map_err(|failure| match login.token {
        None => refusal(failure, "etcdserver: user name is empty"),
        Some(_) if failure.reason() == Reason::Unauthenticated => status_of(failure),
        Some(_) => refusal(failure, ""),
    })
}

pub(super) async fn authenticate(
    server: &dyn Server,
    request: Bytes,
    deadline: Instant,
) -> Result<Reply, Status> {
    let AuthenticateRequest { name, password } = decode(request)?;
    let login = Login { user: Some(&name), namespace: None, token: Some(password.as_bytes()) };
    let failed = |failure| refusal(failure, "etcdserver: authentication failed, invalid user ID or password");
    let client = Client::new(server.admit(login, false).map_err(failed)?);
    let header = client.header(&client.execute(Kind::Head(Empty {}), deadline).await?);
    // Without an access file any password passes, also one that no header could hold.
    let token = if client.store.is_guarded() { &password } else { "-" };
    let token = format!("{NAMESPACE}{} {token}", client.store.namespace());
    Ok(Reply::of(&AuthenticateResponse { header: Some(header), token }))
}

fn refusal(failure: Failure, unknown_caller: &str) -> Status {
    match failure.reason() {
        Reason::Unauthenticated => with_cause(Status::invalid_argument(unknown_caller), &failure),
        Reason::Forbidden => status_of(failure),
        _ => own_status(failure),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_found_in_each_form() {
        for (shown, namespace, token) in [
            ("namespace=a namespace=b", Some("a"), Some("namespace=b")),
            ("Bearer secret", None, Some("secret")),
            (" secret ", None, Some("secret")),
            ("", None, None),
        ] {
            assert_eq!(parse(shown), Login { user: None, namespace, token: token.map(str::as_bytes) });
        }
    }
}
