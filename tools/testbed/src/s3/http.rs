//! As much HTTP/1.1 as S3 needs, on blocking sockets. A message is read whole, and keeps the headers that were signed.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

const MAX_HEAD_BYTES: u64 = 64 << 10;
const MAX_HEADERS: usize = 64;
const MAX_BODY_BYTES: usize = 1 << 30;
/// A body up to this size leaves in one packet with its head.
const SMALL_BODY_BYTES: usize = 32 << 10;

/// Names are in lower case.
#[derive(Clone, Debug, Default)]
pub(super) struct Headers(pub Vec<(String, String)>);

impl Headers {
    fn parsed(headers: &[httparse::Header]) -> Self {
        let own = |header: &httparse::Header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        };
        Self(headers.iter().map(own).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(found, _)| found != name);
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.remove(name);
        self.0.push((name.to_owned(), value.to_string()));
    }
}

#[derive(Clone, Debug)]
pub(super) struct Request {
    pub method: String,
    /// The path and the query, percent-encoded.
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// Names and values, still encoded.
    pub fn query(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
        pairs.filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    pub fn set_parameter(&mut self, name: &str, encoded: &str) {
        let others = self.query().filter(|(found, _)| *found != name);
        let others: String = others.map(|(name, value)| format!("{name}={value}&")).collect();
        self.target = format!("{}?{others}{name}={encoded}", self.path());
    }
}

#[derive(Debug)]
pub(super) struct Reply {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16, content_type: &str, body: String) -> Self {
        let mut headers = Headers::default();
        headers.set("content-type", content_type);
        headers.set("content-length", body.len());
        Self { status, headers, body: body.into_bytes() }
    }

    pub fn error(status: u16, code: &str, message: &str) -> Self {
        let xml = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        Self::new(status, "application/xml", xml)
    }
}

pub(super) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        Self::new(TcpStream::connect(address)?)
    }

    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn call(&mut self, request: &Request) -> io::Result<Reply> {
        let line = format!("{} {} HTTP/1.1", request.method, request.target);
        // A server may refuse an upload, and hang up, before it has read all of it.
        let sent = self.send(line, &request.headers, &request.body);
        let head = self.read_head().map_err(|error| sent.err().unwrap_or(error))?;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&head).map_err(io::Error::other)?;
        let (status, mut headers) = (parsed.code.unwrap_or_default(), Headers::parsed(parsed.headers));
        let has_body = request.method != "HEAD" && !matches!(status, 204 | 304);
        let body = if has_body { self.read_body(&mut headers)? } else { Vec::new() };
        Ok(Reply { status, headers, body })
    }

    pub fn read_request(&mut self) -> io::Result<Request> {
        let head = self.read_head()?;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(&head).map_err(io::Error::other)?;
        let [method, target] = [parsed.method, parsed.path].map(|text| text.unwrap_or_default().to_owned());
        let mut headers = Headers::parsed(parsed.headers);
        let body = self.read_body(&mut headers)?;
        Ok(Request { method, target, headers, body })
    }

    pub fn send_reply(&mut self, reply: &Reply) -> io::Result<()> {
        self.send(format!("HTTP/1.1 {} ", reply.status), &reply.headers, &reply.body)
    }

    fn send(&mut self, first_line: String, headers: &Headers, body: &[u8]) -> io::Result<()> {
        let mut message = first_line.into_bytes();
        for (name, value) in &headers.0 {
            write!(message, "\r\n{name}: {value}")?;
        }
        message.extend(b"\r\n\r\n");
        let (start, rest) = body.split_at(body.len().min(SMALL_BODY_BYTES));
        message.extend(start);
        self.socket().write_all(&message)?;
        self.socket().write_all(rest)
    }

    fn read_head(&mut self) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            self.read_line(&mut head)?;
        }
        Ok(head)
    }

    fn read_line(&mut self, text: &mut Vec<u8>) -> io::Result<()> {
        match self.0.by_ref().take(MAX_HEAD_BYTES - text.len() as u64).read_until(b'\n', text)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    /// A chunked body becomes one with a length.
    fn read_body(&mut self, headers: &mut Headers) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        if headers.get("transfer-encoding").is_none() {
            let length = headers.get("content-length").unwrap_or("0").parse().map_err(io::Error::other)?;
            self.read_more(&mut body, length)?;
            return Ok(body);
        }
        loop {
            let mut line = Vec::new();
            self.read_line(&mut line)?;
            let digits = String::from_utf8_lossy(&line);
            let length = usize::from_str_radix(digits.trim(), 16).map_err(io::Error::other)?;
            self.read_more(&mut body, length)?;
            self.read_line(&mut line)?;
            if length == 0 {
                headers.remove("transfer-encoding");
                headers.set("content-length", body.len());
                return Ok(body);
            }
        }
    }

    fn read_more(&mut self, body: &mut Vec<u8>, length: usize) -> io::Result<()> {
        let start = body.len();
        if length > MAX_BODY_BYTES - start {
            return Err(io::Error::other(format!("a body has over {MAX_BODY_BYTES} bytes")));
        }
        body.resize(start + length, 0);
        self.0.read_exact(&mut body[start..])
    }
}
