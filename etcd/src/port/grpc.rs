//! gRPC's framing, on encoded messages. tonic's would copy each, and give every call two buffers.

use std::convert::Infallible;

use bytes::{Buf, Bytes, BytesMut};
use futures::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, HeaderValue, Response, header};

use super::{Answer, Reply, Requests};

pub const CONTENT_TYPE: &str = "application/grpc";
/// Whether the message is compressed, and its length.
const PREFIX_BYTES: usize = 5;
/// A larger part of a reply is sent as it is, and a smaller one is copied to its neighbours.
const MAX_COPIED_BYTES: usize = 16 << 10;
/// Those that are ready together share a frame.
const REPLIES_AT_ONCE: usize = 32;

pub fn requests(body: Body, limit: usize) -> Requests {
    let messages = stream::try_unfold((body, BytesMut::new()), move |(mut body, mut received)| async move {
        loop {
            if let Some(message) = take_message(&mut received, limit)? {
                return Ok(Some((message, (body, received))));
            }
            match body.frame().await.transpose()? {
                Some(frame) => received.extend_from_slice(frame.data_ref().map_or(&[], |data| data)),
                None if received.is_empty() => return Ok(None),
                None => return Err(Status::internal("disco: the message is cut short")),
            }
        }
    });
    messages.boxed()
}

fn take_message(received: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Status> {
    let Some(&[is_compressed, length @ ..]) = received.first_chunk::<PREFIX_BYTES>() else { return Ok(None) };
    let length = u32::from_be_bytes(length) as usize;
    if is_compressed != 0 {
        return Err(Status::unimplemented("disco: the message is compressed; send it as it is"));
    }
    if length > limit {
        return Err(Status::resource_exhausted(format!(
            "grpc: received message larger than max ({length} vs. {limit})"
        )));
    }
    Ok((received.len() >= PREFIX_BYTES + length).then(|| {
        received.advance(PREFIX_BYTES);
        received.split_to(length).freeze()
    }))
}

pub fn response(answer: Answer) -> Response<Body> {
    let body = match answer {
        Answer::One(reply) => body_of(stream::iter(frames([Ok(reply)], true))),
        Answer::Many(replies) => {
            let framed = stream::unfold(Some(replies.ready_chunks(REPLIES_AT_ONCE)), async |batches| {
                let mut batches = batches?;
                let batch = batches.next().await.unwrap_or_default();
                let is_last = batch.is_empty() || batch.iter().any(Result::is_err);
                Some((frames(batch, is_last), (!is_last).then_some(batches)))
            });
            body_of(framed.flat_map(stream::iter))
        }
    };
    let mut response = Response::new(body);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE));
    response
}

pub(super) fn body_of(frames: impl stream::Stream<Item = Frame<Bytes>> + Send + 'static) -> Body {
    Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)))
}

/// The last ends with the status, which is that of the first error if there is one.
fn frames(replies: impl IntoIterator<Item = Result<Reply, Status>>, is_last: bool) -> Vec<Frame<Bytes>> {
    let (mut frames, mut copied, mut failure) = (Vec::with_capacity(2), Vec::new(), None);
    for Reply { start, rest } in
        replies.into_iter().map_while(|reply| reply.map_err(|it| failure = Some(it)).ok())
    {
        let is_copied = rest.len() <= MAX_COPIED_BYTES;
        copied.reserve(PREFIX_BYTES + start.len() + if is_copied { rest.len() } else { 0 });
        copied.push(0);
        copied.extend_from_slice(&((start.len() + rest.len()) as u32).to_be_bytes());
        copied.extend_from_slice(&start);
        match is_copied {
            true => copied.extend_from_slice(&rest),
            false => frames.extend([std::mem::take(&mut copied).into(), rest].map(Frame::data)),
        }
    }
    frames.extend((!copied.is_empty()).then(|| Frame::data(copied.into())));
    frames.extend(is_last.then(|| Frame::trailers(trailers(failure))));
    frames
}

fn trailers(failure: Option<Status>) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    match failure {
        None => drop(trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"))),
        Some(status) => drop(status.add_header(&mut trailers)),
    }
    trailers
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, TryStreamExt};

    use super::*;

    #[test]
    fn messages_come_back_whole_however_they_are_cut() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..200 {
            let lengths = Vec::from_iter((0..rng.usize(..5)).map(|_| [0, 7, 20_000][rng.usize(..3)]));
            let sent = Vec::from_iter(lengths.iter().map(|&length| Bytes::from(vec![rng.u8(..); length])));
            let replies = sent.iter().map(|it| {
                Ok(Reply { start: it[..it.len().min(3)].into(), rest: it.slice(it.len().min(3)..) })
            });
            let wire =
                Vec::from_iter(frames(replies, true).into_iter().filter_map(|frame| frame.into_data().ok()))
                    .concat();
            let read = |wire: &[u8], cut, limit| {
                let cut =
                    Vec::from_iter(wire.chunks(cut).map(|chunk| Frame::data(Bytes::copy_from_slice(chunk))));
                requests(body_of(stream::iter(cut)), limit).try_collect::<Vec<_>>().now_or_never().unwrap()
            };
            assert_eq!(read(&wire, rng.usize(1..3_000), 20_000).unwrap(), sent);
            assert_eq!(read(&wire, 3_000, 19_999).is_err(), lengths.contains(&20_000));
            assert_eq!(read(&wire[..wire.len().saturating_sub(1)], 3_000, 20_000).is_err(), !sent.is_empty());
        }
    }
}
