//! Why one request failed, and whether another may do better.

use std::error::Error;
use std::io::ErrorKind;
use std::time::Duration;

use object_store::RetryError;

const MAX_PRINTED_CHARS: usize = 600;
const PASSING_CODES: [&str; 6] = [
    "SlowDown",
    "RequestLimitExceeded",
    "RequestTimeout",
    "IncompleteBody",
    "BadDigest",
    "IDPCommunicationError",
];

/// Its text may hold a secret that the store has repeated.
#[derive(Debug, PartialEq)]
pub enum Failure {
    /// No answer in time.
    Silent(String),
    /// No connection, or half an answer.
    Broken(String),
    /// The store is busy or broken for now.
    Passing(String),
    /// Fresh credentials may help.
    Expired(String),
    /// A read starts at or after the object's end.
    PastTheEnd,
    Final(ErrorKind, String),
}

impl Failure {
    pub fn timed_out(limit: Duration) -> Self {
        Self::Silent(format!("no answer within {:.0} s", limit.as_secs_f32()))
    }

    pub fn no_credentials(self) -> Self {
        let explain = |why| {
            format!(
                "there are no credentials ({why}); set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this \
                 machine a role"
            )
        };
        match self {
            Self::Silent(why) => Self::Silent(explain(why)),
            Self::Broken(why) | Self::Passing(why) => Self::Broken(explain(why)),
            Self::Expired(why) | Self::Final(_, why) => {
                Self::Final(ErrorKind::PermissionDenied, explain(why))
            }
            Self::PastTheEnd => self,
        }
    }

    /// Only the code and the message are quoted: the rest of an error's body can repeat a session's token.
    fn of_answer(status: u16, body: &str) -> Self {
        Self::of_code(status, element(body, "Code"), element(body, "Message"))
    }

    fn of_code(status: u16, code: &str, message: &str) -> Self {
        let said = [&status.to_string(), code, message.trim_end_matches('.')].join(" ");
        let said = said.trim_end();
        let refused = |kind, advice: &str| Self::Final(kind, format!("{advice} ({said})"));
        match (status, code) {
            // STS and KMS throttle with 400.
            _ if code.contains("Throttl") || PASSING_CODES.contains(&code) => Self::Passing(said.to_owned()),
            (_, "NoSuchBucket") => refused(ErrorKind::Other, "there is no such bucket; create it first"),
            (_, "ExpiredToken" | "TokenRefreshRequired") => {
                Self::Expired(format!("the credentials have expired; give new ones, or use a role ({said})"))
            }
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => {
                refused(ErrorKind::StorageFull, "the store has no room")
            }
            (_, "AuthorizationHeaderMalformed") | (301 | 307, _) => wrong_region(said),
            (_, "RequestTimeTooSkewed") => {
                refused(ErrorKind::PermissionDenied, "this machine's clock is wrong")
            }
            (401 | 403, _) | (_, "AccessDenied" | "InvalidToken" | "InvalidTokenId") => refused(
                ErrorKind::PermissionDenied,
                "the store refuses the credentials; check them, and that they may list, get, put and delete here",
            ),
            (404, "") | (_, "NoSuchKey" | "NoSuchUpload") => refused(ErrorKind::NotFound, "it is missing"),
            (304 | 412, _) => refused(ErrorKind::AlreadyExists, "it exists already"),
            (416, _) => Self::PastTheEnd,
            (501, _) => {
                refused(ErrorKind::Unsupported, "the store lacks a feature, such as conditional puts")
            }
            // 409 is a conditional put that raced with another request. 200 is an error that came after its headers.
            (200 | 408 | 409 | 429 | 500.., _) => Self::Passing(said.to_owned()),
            _ => refused(ErrorKind::Other, "the store refuses the request"),
        }
    }

    /// `object_store` tells two kinds of answer only in words: a redirect, and one key's refusal within a delete of many.
    fn of_cause(cause: String) -> Self {
        match cause
            .strip_prefix("DeleteObjects")
            .and_then(|rest| rest.strip_suffix(')')?.rsplit_once(" (code: "))
        {
            Some((_, code)) => Self::of_code(200, code, "to a delete"),
            None if cause.contains("redirect without LOCATION") => wrong_region("301"),
            None if cause.contains("InvalidContentType") => {
                Self::Broken(format!("{cause}; is the endpoint http:// and not https://?"))
            }
            None => Self::Broken(cause),
        }
    }
}

fn wrong_region(said: &str) -> Failure {
    Failure::Final(ErrorKind::Other, format!("the bucket is in another region; set AWS_REGION ({said})"))
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let causes = || std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let answer = causes().find_map(|cause| cause.downcast_ref::<RetryError>());
        match answer.and_then(|answer| Some((answer.status()?, answer.body()))) {
            Some((status, body)) => Self::of_answer(status.as_u16(), body.unwrap_or_default()),
            // The outer errors hold the request's URL, which for STS has a token.
            None => Self::of_cause(causes().last().map(ToString::to_string).unwrap_or_default()),
        }
    }
}

fn element<'a>(xml: &'a str, name: &str) -> &'a str {
    let text = xml.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split_once('<'));
    text.map_or("", |(text, _)| text.trim())
}

/// Makes a store's words fit for a log or a terminal.
pub fn printable(text: &str, secrets: &[String]) -> String {
    let hidden = secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "…"));
    hidden.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_PRINTED_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, code: &str) -> Failure {
        let body =
            format!("<Error><Code>{code}</Code><Message>Why.</Message><Token-0>hunter2</Token-0></Error>");
        Failure::of_answer(status, &body)
    }

    #[test]
    fn each_answer_is_repeated_or_named() {
        for (status, code) in [
            (503, "SlowDown"),
            (429, ""),
            (500, "InternalError"),
            (400, "KMS.ThrottlingException"),
            (409, "Conflict"),
        ] {
            assert_eq!(answer(status, code), Failure::Passing(format!("{status} {code} Why")));
        }
        assert!(matches!(answer(400, "ExpiredToken"), Failure::Expired(why) if !why.contains("hunter2")));
        for (status, code, kind, advice) in [
            (404, "NoSuchKey", ErrorKind::NotFound, "missing"),
            (404, "NoSuchBucket", ErrorKind::Other, "no such bucket"),
            (412, "PreconditionFailed", ErrorKind::AlreadyExists, "exists"),
            (403, "SignatureDoesNotMatch", ErrorKind::PermissionDenied, "credentials"),
            (403, "RequestTimeTooSkewed", ErrorKind::PermissionDenied, "clock"),
            (400, "AuthorizationHeaderMalformed", ErrorKind::Other, "AWS_REGION"),
            (507, "XMinioStorageFull", ErrorKind::StorageFull, "no room"),
            (501, "NotImplemented", ErrorKind::Unsupported, "conditional"),
        ] {
            let Failure::Final(found, why) = answer(status, code) else { panic!("{code} is repeated") };
            assert!(found == kind && why.contains(advice) && why.contains(code), "{found:?}: {why}");
        }
    }

    #[test]
    fn a_key_that_may_not_be_deleted_is_not_tried_again() {
        let refusal =
            |code| Failure::of_cause(format!("DeleteObjects request failed for key a: No (code: {code})"));
        assert!(matches!(refusal("AccessDenied"), Failure::Final(ErrorKind::PermissionDenied, _)));
        assert!(matches!(refusal("InternalError"), Failure::Passing(_)));
    }

    #[test]
    fn a_store_cannot_print_a_secret_or_steer_a_terminal() {
        assert_eq!(printable("bad\x1b[2J\nhunter2!", &["hunter2".to_owned()]), "bad [2J …!");
        assert_eq!(printable(&"é".repeat(9_000), &[]).chars().count(), 600);
    }
}
