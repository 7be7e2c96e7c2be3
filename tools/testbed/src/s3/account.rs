//! The keys of a scratch server, and AWS's Signature Version 4 with them.

use std::fmt::Write as _;
use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ring::{digest, hmac};

use super::http::Request;

const REGION: &str = "us-east-1";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone)]
pub(super) struct Account {
    pub key_id: String,
    pub secret: String,
}

impl Account {
    pub fn random() -> Self {
        let word = |length| std::iter::repeat_with(fastrand::alphanumeric).take(length).collect();
        Self { key_id: word(20), secret: word(40) }
    }

    /// With keys and an endpoint, no client asks a cloud's metadata address for them.
    pub fn env(&self, endpoint: &str) -> Vec<(String, String)> {
        let variables = [
            ("AWS_ACCESS_KEY_ID", self.key_id.as_str()),
            ("AWS_SECRET_ACCESS_KEY", &self.secret),
            ("AWS_REGION", REGION),
            ("AWS_ENDPOINT_URL", endpoint),
        ];
        variables.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
    }

    /// Signs the host and the `x-amz-` headers, in place of any earlier signature.
    pub fn sign(&self, request: &mut Request) {
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        let body_hash = sha256(&request.body);
        request.headers.set("x-amz-date", &now);
        request.headers.set("x-amz-content-sha256", &body_hash);

        let mut headers = request.headers.0.clone();
        headers.retain(|(name, _)| name == "host" || name.starts_with("x-amz-"));
        headers.sort();
        let names = headers.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(";");
        let headers: String = headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let again = |text: &str| encode(&percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy());
        let mut query: Vec<_> = request.query().map(|(name, value)| (again(name), again(value))).collect();
        query.sort();
        let query = query.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");
        let canonical = [&request.method, request.path(), &query, &headers, &names, &body_hash].join("\n");

        let scope = format!("{}/{REGION}/s3/aws4_request", &now[.."YYYYMMDD".len()]);
        let text = format!("AWS4-HMAC-SHA256\n{now}\n{scope}\n{}", sha256(canonical.as_bytes()));
        let mac = |key: Vec<u8>, part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        };
        let key = scope.split('/').fold(format!("AWS4{}", self.secret).into_bytes(), mac);
        let (key_id, signature) = (&self.key_id, hex(&mac(key, &text)));
        let proof = format!("Credential={key_id}/{scope}, SignedHeaders={names}, Signature={signature}");
        request.headers.set("authorization", format!("AWS4-HMAC-SHA256 {proof}"));
    }
}

/// For one part of a path, or one value of a query.
pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        write!(text, "{byte:02x}").ok();
        text
    })
}
