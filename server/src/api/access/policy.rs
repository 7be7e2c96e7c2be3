//! The access file and the cluster key file, parsed.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use disco_proto::secret::{self, Secret};
use disco_proto::v1::{Failure, Reason};
use subtle::ConstantTimeEq;

use super::rights::Rights;

/// What servers with no cluster key show each other. It proves nothing, and only exempts them from limits.
const NO_KEY: &str = "a-server-with-no-cluster-key";

/// The SHA-256 of a token. Only these are looked up and compared, so timing tells nothing of a token.
#[derive(Clone, Copy, Eq)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(token: &[u8]) -> Self {
        let mut digest = [0; 32];
        digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, token).as_ref());
        Self(digest)
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0[..8]);
    }
}

pub struct Policy {
    known: HashMap<Digest, Arc<Rights>>,
    /// By the common name of a certificate.
    certificates: HashMap<String, Arc<Rights>>,
    /// The rights of everyone else, in a cluster with no tokens.
    strangers: Option<Arc<Rights>>,
    /// The one that this server shows.
    pub key: Secret,
    pub has_key: bool,
    pub tokens: usize,
}

impl Policy {
    /// Everyone may do everything.
    pub fn open() -> Self {
        Self {
            known: HashMap::from([(Digest::of(NO_KEY.as_bytes()), Arc::new(Rights::all(true)))]),
            certificates: HashMap::new(),
            strangers: Some(Arc::new(Rights::all(false))),
            key: Secret::new(NO_KEY),
            has_key: false,
            tokens: 0,
        }
    }

    /// A key a line. The first is shown and all are accepted, so that a key can be replaced server by server.
    pub fn with_keys(text: &str) -> Result<Self, String> {
        let parse = |(number, line): (usize, &str)| match secret::words(line).collect::<Vec<_>>()[..] {
            [key] => Secret::token(key).map_err(|why| format!("line {number}: the key {why}")),
            _ => Err(format!("line {number} has more than one word, and must hold only a key")),
        };
        let keys = secret::lines(text).map(parse).collect::<Result<Vec<_>, _>>()?;
        let key = keys.first().ok_or("it holds no key; `openssl rand -hex 24` makes one")?.clone();
        let member = Arc::new(Rights::all(true));
        let known = keys.iter().map(|key| (Digest::of(key.expose().as_bytes()), member.clone())).collect();
        Ok(Self { known, key, has_key: true, ..Self::open() })
    }

    /// Shuts out everyone but members, and the tokens and certificates of this access file.
    pub fn with_tokens(mut self, text: &str) -> Result<Self, String> {
        self.strangers = None;
        for (number, line) in secret::lines(text) {
            // No token is as short as this word.
            let added = match line.split_once(char::is_whitespace).unwrap_or((line, "")) {
                (word, rest) if word.eq_ignore_ascii_case("cert") => self.add_certificate(rest.trim_start()),
                _ => self.add_token(line),
            };
            added.map_err(|why| format!("line {number}: {why}"))?;
        }
        Ok(self)
    }

    fn add_token(&mut self, line: &str) -> Result<(), String> {
        let mut words = secret::words(line);
        let token = words.next().unwrap_or_default();
        if Rights::default().grant(token).is_ok() {
            return Err("the line starts with a right, and must start with its token".to_owned());
        }
        Secret::token(token).map_err(|why| format!("the token {why}"))?;
        let rights = parse_rights((2..).zip(words))?;
        if rights == Rights::default() {
            return Err("the token has no rights; put some after a space, such as read:default".to_owned());
        }
        self.tokens += 1;
        match self.known.insert(Digest::of(token.as_bytes()), Arc::new(rights)) {
            Some(other) if other.is_member => Err("the token is also a cluster key".to_owned()),
            Some(_) => Err("an earlier line has the same token; put all its rights on one line".to_owned()),
            None => Ok(()),
        }
    }

    fn add_certificate(&mut self, line: &str) -> Result<(), String> {
        let (name, rest) = split_name(line)?;
        let rights = parse_rights((3..).zip(secret::words(rest))).map_err(|why| {
            format!("{why}; a name with spaces needs quotes, as in cert \"Jane Doe\" read:default")
        })?;
        if rights == Rights::default() {
            return Err(
                "the certificate has no rights; put some after its name, such as read:default".to_owned()
            );
        }
        match self.certificates.insert(name.to_owned(), Arc::new(rights)) {
            Some(_) => Err("an earlier line has the same name; put all its rights on one line".to_owned()),
            None => Ok(()),
        }
    }

    pub fn is_open(&self) -> bool {
        self.strangers.is_some()
    }

    pub fn has_certificates(&self) -> bool {
        !self.certificates.is_empty()
    }

    /// `name` is the common name of a certificate that has been verified.
    pub fn certificate_rights(&self, name: &str) -> Result<Arc<Rights>, Failure> {
        self.certificates.get(name).cloned().ok_or_else(|| {
            let why = format!(
                "the access file has no cert line for {name:?}, the name in the client's certificate"
            );
            Failure::new(Reason::Unauthenticated, why)
        })
    }

    pub fn rights(&self, shown: Option<&Digest>) -> Result<Arc<Rights>, Failure> {
        shown.and_then(|digest| self.known.get(digest)).or(self.strangers.as_ref()).cloned().ok_or_else(|| {
            let why = match shown {
                Some(_) => "the token is wrong, or has been revoked",
                None => {
                    "this cluster needs a bearer token (--token-file or DISCO_TOKEN), or a client certificate if \
                     it has --tls-client-ca, and the call has neither"
                }
            };
            Failure::new(Reason::Unauthenticated, why)
        })
    }
}

/// Each word comes with its place in the line.
fn parse_rights<'a>(words: impl Iterator<Item = (usize, &'a str)>) -> Result<Rights, String> {
    let mut rights = Rights::default();
    for (place, word) in words {
        rights.grant(word).map_err(|why| format!("word {place} {why}"))?;
    }
    Ok(rights)
}

/// The common name at the start of `text`, and the rest. Within quotes, any name is taken as it stands.
fn split_name(text: &str) -> Result<(&str, &str), &'static str> {
    const MISSING: &str =
        "the certificate's common name must follow the word cert, as in cert shop read:default";
    let (name, rest) = match text.chars().next() {
        Some(quote @ ('"' | '\'')) => text[1..].split_once(quote).ok_or("the name has no closing quote")?,
        Some('“' | '„' | '‘') => return Err("the name is in curly quotes; use straight ones"),
        _ => match text.split_once(char::is_whitespace).unwrap_or((text, "")) {
            (word, _) if word.starts_with('#') || Rights::default().grant(word).is_ok() => {
                return Err(MISSING);
            }
            (word, _) if word.trim_start_matches('/').starts_with("CN=") => {
                return Err("give only the common name, without CN=");
            }
            split => split,
        },
    };
    match name {
        "" => Err(MISSING),
        _ if name.contains(char::REPLACEMENT_CHARACTER) => {
            Err("the name has characters in an unknown encoding; save the file as UTF-8")
        }
        _ => Ok((name, rest)),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Right;
    use super::*;

    const KEY: &str = "SECRET-cluster-key";
    const FILE: &str = "# Zürich\nSECRET-of-the-shop read:* WRITE:orders read:orders # till June\n\n\
                        \tSECRET#of:ops+/==\tadmin:logs\n";

    fn parse(tokens: &str) -> Result<Policy, String> {
        Policy::with_keys(KEY)?.with_tokens(tokens)
    }

    fn right(policy: &Policy, token: &str, namespace: &str) -> Option<Right> {
        policy.rights(Some(&Digest::of(token.as_bytes()))).ok()?.on(namespace)
    }

    #[test]
    fn a_token_has_the_strongest_right_that_names_the_namespace_however_the_file_was_saved() {
        let windows = format!("\u{feff}{}", FILE.replace('\n', " \r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [FILE.into(), windows.into_bytes(), utf16] {
            let policy = parse(&disco_proto::text::decode(&bytes)).unwrap();
            assert_eq!(right(&policy, "SECRET-of-the-shop", "orders"), Some(Right::Write));
            assert_eq!(right(&policy, "SECRET-of-the-shop", "Orders"), Some(Right::Read));
            assert_eq!(right(&policy, "SECRET#of:ops+/==", "logs"), Some(Right::Admin));
            assert_eq!(right(&policy, "SECRET#of:ops+/==", "orders"), None);
            for stranger in ["SECRET-of-the-sho", "secret-of-the-shop", "", NO_KEY] {
                assert_eq!(right(&policy, stranger, "orders"), None);
            }
        }
    }

    #[test]
    fn a_certificate_has_the_rights_of_its_exact_name() {
        let policy = parse(
            "cert system:kube-apiserver read:* write:k8s read:audit # the first\n\
             CERT\t\"Zoë O'Neil #2\"\tadmin:*\n\
             cert 'read:a' read:b\n\
             certainly-a-long-token read:c",
        )
        .unwrap();
        let rights = |name| policy.certificate_rights(name).unwrap();
        let kubernetes = rights("system:kube-apiserver");
        assert_eq!((kubernetes.on("k8s"), kubernetes.on("other")), (Some(Right::Write), Some(Right::Read)));
        assert_eq!(kubernetes.first.as_deref(), Some("k8s"));
        assert!(kubernetes.names("audit") && !kubernetes.names("other"));
        assert_eq!(*rights("Zoë O'Neil #2"), Rights::all(false));
        assert_eq!((rights("read:a").on("a"), rights("read:a").on("b")), (None, Some(Right::Read)));
        // Names are public, so one must never pass for a token, nor the other way round.
        assert_eq!(right(&policy, "certainly-a-long-token", "c"), Some(Right::Read));
        assert_eq!(right(&policy, "system:kube-apiserver", "k8s"), None);
        for stranger in ["System:kube-apiserver", "Zoë", "certainly-a-long-token", KEY, ""] {
            assert!(policy.certificate_rights(stranger).is_err(), "{stranger}");
        }
        assert!(parse("cert a read:a\ncert 'a' read:b").err().unwrap().contains("line 2: an earlier line"));
    }

    #[test]
    fn a_file_with_no_tokens_admits_only_members() {
        let policy = parse("# nobody\n").unwrap();
        assert!(policy.rights(None).is_err());
        assert!(policy.rights(Some(&Digest::of(KEY.as_bytes()))).unwrap().is_member);
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        for (line, cause) in [
            ("SECRET read:a", "from 16 to 1024"),
            ("SECRET-with-ümlaut read:a", "only ASCII"),
            ("SECRET-that-is-alone", "no rights"),
            ("SECRET-with-a-comma,read:a", "no rights"),
            ("SECRET-of-the-first SECRET-of-the-second", "word 2 is not of the form"),
            ("SECRET-of-the-owner read:a own:a", "word 3 does not start with"),
            ("SECRET-with-a-glob read:a*", "word 2 does not end with"),
            ("SECRET-with-nothing read:", "word 2 does not end with"),
            ("read:a-long-namespace write:b", "must start with its token"),
            ("SECRET-of-the-shop read:a", "an earlier line"),
            ("SECRET-cluster-key read:a", "also a cluster key"),
            ("cert", "common name must follow"),
            ("cert read:a write:b", "common name must follow"),
            ("cert \"\" read:a", "common name must follow"),
            ("cert SECRET # read:a", "no rights"),
            ("cert SECRET agent read:a", "needs quotes"),
            ("cert \"SECRET agent read:a", "no closing quote"),
            ("cert “SECRET” read:a", "curly quotes"),
            ("cert /CN=SECRET read:a", "without CN="),
            ("cert SECRET\u{fffd} read:a", "save the file as UTF-8"),
        ] {
            let message = parse(&format!("{FILE}{line}")).err().unwrap();
            assert!(message.starts_with("line 5: ") && message.contains(cause), "{message}");
            assert!(!message.contains("SECRET"), "{message}");
        }
    }

    #[test]
    fn no_damage_makes_an_error_quote_a_token() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..5_000 {
            let mut file = FILE.as_bytes().to_vec();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..file.len());
                file[at] = rng.choice([b' ', b'\n', b':', b'#', 0, 0xff]).unwrap();
            }
            let text = disco_proto::text::decode(&file);
            for message in [parse(&text).err(), Policy::with_keys(&text).err()].into_iter().flatten() {
                assert!(!message.contains("SECRET") && message.is_ascii(), "{message}");
            }
        }
    }
}
