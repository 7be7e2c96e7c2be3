//! Tokens, keys and passwords. No error here quotes its input.

use std::fmt;

/// Enough that a random token cannot be guessed.
pub const MIN_TOKEN_CHARS: usize = 16;
/// It travels in a header of every call.
pub const MAX_TOKEN_CHARS: usize = 1_024;

/// Text that must stay out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// A bearer token or a cluster key. The error continues "the token".
    pub fn token(text: &str) -> Result<Self, String> {
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            Err("may hold only ASCII letters, digits and punctuation".to_owned())
        } else if !(MIN_TOKEN_CHARS..=MAX_TOKEN_CHARS).contains(&text.len()) {
            Err(format!(
                "must have from {MIN_TOKEN_CHARS} to {MAX_TOKEN_CHARS} characters; `openssl rand -hex 24` makes one"
            ))
        } else {
            Ok(Self::new(text))
        }
    }

    /// ZooKeeper's `user:password`.
    pub fn login(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            // ZooKeeper decodes it by its own locale, so anything else could differ between its servers.
            _ if !text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) => {
                Err("the user and the password may hold only printable ASCII".to_owned())
            }
            Some((user, password)) if !user.is_empty() && !password.is_empty() => Ok(Self::new(text)),
            _ => Err("it is not of the form user:password".to_owned()),
        }
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

/// The lines that are neither blank nor comments, trimmed, each with its number.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Files that were joined keep their byte-order marks.
    let trimmed = text.lines().map(|line| line.trim_start_matches('\u{feff}').trim());
    (1..).zip(trimmed).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// The words of a line, up to one that starts a comment.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split_whitespace().take_while(|word| !word.starts_with('#'))
}
