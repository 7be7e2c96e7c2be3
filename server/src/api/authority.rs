//! etcd's Go client 3.4 sends a whole URL as the `:authority` of its Maintenance calls, and h2 resets such a stream before
//! any service sees it. So the first headers of a connection are rewritten as they are read: `://` becomes `x--`. That is as
//! long, both compressed and not, so the two sides' HPACK tables stay alike. Nothing here reads the authority.

use std::io;
use std::task::{Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::ReadBuf;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS: u8 = 1;
/// HTTP/2's own limit, unless a server raises it.
const MAX_FRAME_BYTES: usize = 16 << 10;
/// Starts a field with that name, whose value goes into the table.
const AUTHORITY: u8 = 0x41;
/// `http://` and `https://` in HPACK's Huffman code, as far as they fill five bytes, and what each becomes.
const SCHEMES: [([u8; 5], [u8; 5]); 2] = [
    ([0x9d, 0x29, 0xae, 0xe3, 0x0c], [0x9d, 0x29, 0xaf, 0xca, 0xcb]),
    ([0x9d, 0x29, 0xad, 0x17, 0x18], [0x9d, 0x29, 0xad, 0x1e, 0x56]),
];

#[derive(Default)]
pub struct AuthorityRewriter {
    held: BytesMut,
    /// How many of those may be passed on.
    checked: usize,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Preface,
    Frames,
    Done,
}

impl AuthorityRewriter {
    /// Whether all that is still to come passes as it is.
    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done && self.held.is_empty()
    }

    /// As `read` does, which reads the connection.
    pub fn poll_read(
        &mut self,
        buffer: &mut ReadBuf<'_>,
        mut read: impl FnMut(&mut ReadBuf<'_>) -> Poll<io::Result<()>>,
    ) -> Poll<io::Result<()>> {
        while self.checked == 0 {
            if self.is_done() {
                return read(buffer);
            }
            if let Some(checked) = self.check() {
                self.checked = checked;
                continue;
            }
            let mut chunk = [0; 1024];
            let mut chunk = ReadBuf::new(&mut chunk);
            ready!(read(&mut chunk))?;
            self.held.extend_from_slice(chunk.filled());
            if chunk.filled().is_empty() {
                self.stage = Stage::Done;
            }
        }
        let count = self.checked.min(buffer.remaining());
        buffer.put_slice(&self.held[..count]);
        self.held.advance(count);
        self.checked -= count;
        Poll::Ready(Ok(()))
    }

    /// How many bytes make up the next part, if all of it is here.
    fn check(&mut self) -> Option<usize> {
        let held = &mut self.held[..];
        match self.stage {
            Stage::Preface if held.starts_with(PREFACE) => {
                self.stage = Stage::Frames;
                return Some(PREFACE.len());
            }
            Stage::Preface if PREFACE.starts_with(held) => return None,
            Stage::Frames => {
                let &[high, middle, low, kind] = held.first_chunk()?;
                let length = u32::from_be_bytes([0, high, middle, low]) as usize;
                if length <= MAX_FRAME_BYTES {
                    let payload = held.get_mut(FRAME_HEADER_BYTES..FRAME_HEADER_BYTES + length)?;
                    if kind != HEADERS {
                        return Some(FRAME_HEADER_BYTES + length);
                    }
                    rewrite(payload);
                }
            }
            Stage::Preface | Stage::Done => {}
        }
        self.stage = Stage::Done;
        Some(held.len())
    }
}

fn rewrite(headers: &mut [u8]) {
    for at in 0..headers.len() {
        let [AUTHORITY, 0x80..=0xff, value @ ..] = &mut headers[at..] else { continue };
        let Some((start, [next, ..])) = value.split_first_chunk_mut() else { continue };
        let Some(scheme) = SCHEMES.iter().position(|(url, _)| url == start) else { continue };
        *start = SCHEMES[scheme].1;
        // The last `/` of `https://` is in the sixth byte. That of `http://` ends there with a bit that `-` has too.
        if scheme == 1 {
            *next = 0b0101_1000 | (*next & 0b11);
        }
        return;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, 4, 0, 0, 0, 1], payload].concat()
    }

    /// A GET of `/`, with the authority `https://www.example.com` as RFC 7541 codes it in C.6.1.
    const BLOCK: &[u8] =
        b"\x82\x86\x84\x41\x91\x9d\x29\xad\x17\x18\x63\xc7\x8f\x0b\x97\xc8\xe9\xae\x82\xae\x43\xd3";

    fn through(input: &[u8], chunk: usize) -> Vec<u8> {
        let (mut rewriter, mut left, mut output) =
            (AuthorityRewriter::default(), input, vec![0; input.len() + 1]);
        let mut read = |into: &mut ReadBuf<'_>| {
            into.put_slice(left.split_off(..chunk.min(left.len()).min(into.remaining())).unwrap());
            Poll::Ready(Ok(()))
        };
        let (mut buffer, mut before) = (ReadBuf::new(&mut output), None);
        while before.replace(buffer.filled().len()) != Some(buffer.filled().len()) {
            assert!(matches!(rewriter.poll_read(&mut buffer, &mut read), Poll::Ready(Ok(()))));
        }
        buffer.filled().to_vec()
    }

    #[tokio::test]
    async fn a_url_becomes_an_authority() {
        let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        let input = [PREFACE, &settings, &frame(HEADERS, BLOCK)].concat();
        let (mut client, server) = tokio::io::duplex(1 << 10);
        client.write_all(&through(&input, 7)).await.unwrap();
        let (request, _) = h2::server::handshake(server).await.unwrap().accept().await.unwrap().unwrap();
        assert_eq!(request.uri().host(), Some("httpsx--www.example.com"));
    }

    #[test]
    fn nothing_else_changes_however_it_is_cut() {
        let later = [PREFACE, &frame(0, BLOCK), &frame(HEADERS, &[0x82]), &frame(HEADERS, BLOCK)].concat();
        let too_long = [PREFACE, &frame(HEADERS, &BLOCK.repeat(1000))].concat();
        for input in [later, too_long, [b"POST / HTTP/1.1\r\n", BLOCK].concat()] {
            for (length, chunk) in (0..=input.len().min(120)).chain([input.len()]).zip((1..40).cycle()) {
                assert_eq!(through(&input[..length], chunk), input[..length]);
            }
        }
    }
}
