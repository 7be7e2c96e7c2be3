//! etcd's Go client 3.4 sends a whole URL as the `:authority` of its Maintenance calls, and h2 resets such a stream before
//! any service sees it. So the first headers of a connection are mended as they are read: `://` becomes `x--`. That is as
//! long, both compressed and not, so the two sides' HPACK tables stay alike. Nothing here reads the authority.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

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

pub struct Mended<R> {
    inner: R,
    held: BytesMut,
    /// How many of those may be passed on.
    checked: usize,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Preface,
    Frames,
    Done,
}

impl<R> Mended<R> {
    /// Unless it `is_needed`, everything passes as it comes.
    pub fn new(inner: R, is_needed: bool) -> Self {
        let stage = if is_needed { Stage::Preface } else { Stage::Done };
        Self { inner, held: BytesMut::new(), checked: 0, stage }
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
                    mend(payload);
                }
            }
            Stage::Preface | Stage::Done => {}
        }
        self.stage = Stage::Done;
        Some(held.len())
    }
}

fn mend(headers: &mut [u8]) {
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

impl<R: AsyncRead + Unpin> AsyncRead for Mended<R> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.checked == 0 {
            if this.stage == Stage::Done && this.held.is_empty() {
                return Pin::new(&mut this.inner).poll_read(cx, buf);
            }
            if let Some(checked) = this.check() {
                this.checked = checked;
                continue;
            }
            let mut chunk = [0; 1024];
            let mut chunk = ReadBuf::new(&mut chunk);
            ready!(Pin::new(&mut this.inner).poll_read(cx, &mut chunk))?;
            this.held.extend_from_slice(chunk.filled());
            if chunk.filled().is_empty() {
                this.stage = Stage::Done;
            }
        }
        let count = this.checked.min(buf.remaining());
        buf.put_slice(&this.held[..count]);
        this.held.advance(count);
        this.checked -= count;
        Poll::Ready(Ok(()))
    }
}

impl<R: AsyncWrite + Unpin> AsyncWrite for Mended<R> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, 4, 0, 0, 0, 1], payload].concat()
    }

    /// A GET of `/`, with the authority `https://www.example.com` as RFC 7541 codes it in C.6.1.
    const BLOCK: &[u8] =
        b"\x82\x86\x84\x41\x91\x9d\x29\xad\x17\x18\x63\xc7\x8f\x0b\x97\xc8\xe9\xae\x82\xae\x43\xd3";

    async fn through(input: Vec<u8>, chunk: usize) -> Vec<u8> {
        let (mut writer, reader) = tokio::io::duplex(chunk);
        tokio::spawn(async move { writer.write_all(&input).await });
        let mut output = Vec::new();
        Mended::new(reader, true).read_to_end(&mut output).await.unwrap();
        output
    }

    #[tokio::test]
    async fn a_url_becomes_an_authority() {
        let settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        let input = [PREFACE, &settings, &frame(HEADERS, BLOCK)].concat();
        let (mut client, server) = tokio::io::duplex(1 << 10);
        client.write_all(&through(input, 7).await).await.unwrap();
        let (request, _) = h2::server::handshake(server).await.unwrap().accept().await.unwrap().unwrap();
        assert_eq!(request.uri().host(), Some("httpsx--www.example.com"));
    }

    #[tokio::test]
    async fn nothing_else_changes_however_it_is_cut() {
        let later = [PREFACE, &frame(0, BLOCK), &frame(HEADERS, &[0x82]), &frame(HEADERS, BLOCK)].concat();
        let too_long = [PREFACE, &frame(HEADERS, &BLOCK.repeat(1000))].concat();
        for input in [later, too_long, [b"POST / HTTP/1.1\r\n", BLOCK].concat()] {
            for (length, chunk) in (0..=input.len().min(120)).chain([input.len()]).zip((1..40).cycle()) {
                assert_eq!(through(input[..length].to_vec(), chunk).await, input[..length]);
            }
        }
    }
}
