//! The JSON gateway: each method as a POST, with its messages in protobuf's JSON and under their own field names.

use std::sync::LazyLock;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, Full, Limited};
use prost::Message;
use prost_reflect::{
    DescriptorPool, DeserializeOptions, DynamicMessage, MessageDescriptor, SerializeOptions,
};
use serde_json::{Value, json};
use tokio::time::Instant;
use tonic::body::Body;
use tonic::codegen::http::{HeaderValue, Method as Verb, Request, Response, StatusCode, header};
use tonic::{Code, Status};

use super::cluster::{CLUSTER_VERSION, VERSION};
use super::grpc::body_of;
use super::methods::refusal;
use super::{Answer, METHODS, Reply, Requests, Server};
use crate::error::malformed;
use crate::messages::DESCRIPTORS;

/// In one body.
const MAX_MESSAGES: usize = 1_000;
/// In one body. The largest Txn has about 60,000. Each takes far more memory than its text (I12).
const MAX_VALUES: usize = 100_000;

static MESSAGES: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).expect("the build has made them"));

fn describe(name: &str) -> MessageDescriptor {
    MESSAGES.get_message_by_name(&format!("etcdserverpb.{name}")).expect("a test looks up every method's")
}

pub async fn answer(server: &dyn Server, request: Request<Body>, deadline: Instant) -> Response<Body> {
    let path = request.uri().path();
    match path {
        "/version" => whole(StatusCode::OK, json!({"etcdserver": VERSION, "etcdcluster": CLUSTER_VERSION})),
        "/health" => match server.health() {
            Ok(()) => whole(StatusCode::OK, json!({"health": "true", "reason": ""})),
            Err(why) => whole(StatusCode::SERVICE_UNAVAILABLE, json!({"health": "false", "reason": why})),
        },
        _ => call(server, request, deadline)
            .await
            .unwrap_or_else(|status| failed(http_status(status.code()), &status)),
    }
}

fn failed(http: StatusCode, status: &Status) -> Response<Body> {
    let text = status.message();
    whole(http, json!({"error": text, "code": status.code() as i32, "message": text}))
}

async fn call(
    server: &dyn Server,
    request: Request<Body>,
    deadline: Instant,
) -> Result<Response<Body>, Status> {
    let path = request.uri().path();
    let name = ["/v3/", "/v3beta/", "/v3alpha/"].iter().find_map(|version| path.strip_prefix(version));
    // Three of the methods for leases have an older path too.
    let name =
        name.map(|name| name.strip_prefix("kv/").filter(|it| it.starts_with("lease/")).unwrap_or(name));
    // Clients try one version after another, and go on at a 404.
    let Some(method) = METHODS.iter().find(|method| Some(method.json_path) == name) else {
        return Ok(failed(StatusCode::NOT_FOUND, &refusal(path)));
    };
    if request.method() != Verb::POST {
        let status = Status::unimplemented("disco: this call takes a POST");
        return Ok(failed(StatusCode::METHOD_NOT_ALLOWED, &status));
    }
    // Any page could otherwise write to a cluster that has no tokens, through its reader's browser.
    if request.headers().contains_key(header::ORIGIN) {
        return Err(Status::permission_denied("disco: the gateway takes no calls from web pages"));
    }
    let [asked, answered] = method.messages.map(describe);
    let read = |body, limit| requests(body, limit, asked);
    Ok(with_type(match super::call(server, method, request, read, deadline).await? {
        Answer::One(reply) => Body::new(Full::new(to_json(reply, &answered, "", "")?)),
        // Some clients take each chunk of HTTP for one message.
        Answer::Many(replies) => body_of(replies.map(move |reply| {
            let line = reply.and_then(|reply| to_json(reply, &answered, "{\"result\":", "}\n"));
            Frame::data(line.unwrap_or_else(|status| stream_error(status).into()))
        })),
    }))
}

/// The body is read whole. It may hold several messages, and an empty one stands for `{}`.
fn requests(body: Body, limit: usize, kind: MessageDescriptor) -> Requests {
    // Base64 is a third longer.
    let limit = 2 * limit;
    let read = async move {
        let unreadable =
            |_| Status::resource_exhausted(format!("disco: the body is cut short, or over {limit} bytes"));
        let text = Limited::new(body, limit).collect().await.map_err(unreadable)?.to_bytes();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
        if text.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_VALUES {
            return Err(Status::invalid_argument(format!("disco: the JSON has over {MAX_VALUES} values")));
        }
        let values =
            serde_json::Deserializer::from_slice(if text.is_empty() { b"{}" } else { text }).into_iter();
        let options = DeserializeOptions::new().deny_unknown_fields(false);
        let encode = |value: Value| DynamicMessage::deserialize_with_options(kind.clone(), value, &options);
        let messages = values.enumerate().map(|(index, value)| match index {
            MAX_MESSAGES.. => Err(serde::de::Error::custom(format!("it has over {MAX_MESSAGES} messages"))),
            _ => Ok(Bytes::from(encode(value?)?.encode_to_vec())),
        });
        let bad = |error: serde_json::Error| {
            Status::invalid_argument(format!("disco: the JSON is malformed: {error}"))
        };
        Ok::<_, Status>(stream::iter(messages.collect::<Result<Vec<_>, _>>().map_err(bad)?).map(Ok))
    };
    stream::once(read).try_flatten().boxed()
}

fn to_json(reply: Reply, kind: &MessageDescriptor, before: &str, after: &str) -> Result<Bytes, Status> {
    let encoded = bytes::Buf::chain(&reply.start[..], reply.rest.clone());
    let (message, mut text) =
        (DynamicMessage::decode(kind.clone(), encoded).map_err(malformed)?, Vec::from(before));
    let options = SerializeOptions::new().use_proto_field_name(true);
    let written = message.serialize_with_options(&mut serde_json::Serializer::new(&mut text), &options);
    written.map_err(|error| Status::internal(error.to_string()))?;
    text.extend_from_slice(after.as_bytes());
    Ok(Bytes::from_owner(Text { text, _answer: reply.rest }))
}

/// A large answer counts against the server's memory for as long as it exists, and so must last as long as its text.
struct Text {
    text: Vec<u8>,
    _answer: Bytes,
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

fn stream_error(status: Status) -> Vec<u8> {
    let http = http_status(status.code());
    let error = json!({
        "grpc_code": status.code() as i32,
        "http_code": http.as_u16(),
        "message": status.message(),
        "http_status": http.canonical_reason(),
    });
    format!("{}\n", json!({ "error": error })).into()
}

fn whole(status: StatusCode, content: Value) -> Response<Body> {
    let mut response = with_type(Body::new(Full::new(Bytes::from(content.to_string()))));
    *response.status_mut() = status;
    response
}

fn with_type(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
        Code::FailedPrecondition => StatusCode::PRECONDITION_FAILED,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_has_its_messages() {
        for name in METHODS.iter().flat_map(|method| method.messages) {
            assert_eq!(describe(name).name(), name);
        }
    }
}
