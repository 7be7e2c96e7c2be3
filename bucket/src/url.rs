//! `s3://BUCKET/PREFIX`.

use std::fmt;
use std::str::FromStr;

const SCHEME: &str = "s3://";
const MAX_BUCKET_BYTES: usize = 255;
/// S3 allows 1,024 for a whole key.
const MAX_PREFIX_BYTES: usize = 800;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub(crate) bucket: String,
    /// Empty, or with a `/` at its end.
    pub(crate) prefix: String,
}

impl Url {
    /// Whether `text` is meant as one, though it may be malformed.
    pub fn is_meant(text: &str) -> bool {
        after_scheme(text).is_some()
    }
}

fn after_scheme(text: &str) -> Option<&str> {
    let (scheme, rest) = text.trim().split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then_some(rest)
}

impl FromStr for Url {
    /// Continues a sentence about the text. It quotes none of it, since people put keys into URLs.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = after_scheme(text).ok_or("does not start with s3://")?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = prefix.trim_end_matches('/');
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let flaw = if bucket.contains([':', '@']) || prefix.contains(['?', '#']) {
            "has more than a bucket and a prefix: keys go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a host in \
             AWS_ENDPOINT_URL"
        } else if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            "names no bucket"
        } else if !bucket.chars().all(is_name) || bucket.len() > MAX_BUCKET_BYTES {
            "has a bucket's name that is not up to 255 letters, digits, dots, hyphens and underscores"
        } else if prefix.len() > MAX_PREFIX_BYTES {
            "has a prefix of over 800 bytes"
        } else if prefix.contains(char::is_control) {
            "has a control character in its prefix"
        } else if !prefix.is_empty() && prefix.split('/').any(|part| ["", ".", ".."].contains(&part)) {
            "has `//`, `.` or `..` in its prefix"
        } else {
            let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
            return Ok(Self { bucket: bucket.to_owned(), prefix });
        };
        Err(format!("{flaw}; the form is s3://BUCKET/PREFIX"))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(format!("{SCHEME}{}/{}", self.bucket, self.prefix).trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_place_are_equal() {
        for text in ["s3://data/a/é b", "S3://data/a/é b/", " s3://data/a/é b//\r\n"] {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), "s3://data/a/é b");
        }
        assert_eq!("s3://data/".parse(), Ok(Url { bucket: "data".into(), prefix: String::new() }));
    }

    #[test]
    fn a_refusal_names_the_flaw_and_repeats_no_secret() {
        let long = format!("s3://data/{}", "hunter2".repeat(200));
        for (text, wanted) in [
            ("s3://", "no bucket"),
            ("s3:///hunter2", "no bucket"),
            ("s3://../hunter2", "no bucket"),
            ("s3://key:hunter2@data/a", "AWS_ACCESS_KEY_ID"),
            ("s3://key:hunter2/x@data/a", "AWS_ACCESS_KEY_ID"),
            ("s3://data/a?secret=hunter2", "AWS_ACCESS_KEY_ID"),
            ("s3://hunter2 data", "letters"),
            ("s3://data/hunter2/../a", "`..`"),
            ("s3://data//hunter2", "`//`"),
            ("s3://data/hunter2\x1b[2J", "control"),
            (&long, "800"),
        ] {
            let error = text.parse::<Url>().unwrap_err();
            assert!(error.contains(wanted) && !error.contains("hunter2"), "{text}: {error}");
        }
    }

    #[test]
    fn whatever_is_accepted_is_a_valid_start_of_a_key() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let pieces = ["a", "b7", "/", "/", ".", "é", " x", "%", "?", ":", "\n", "\\"];
        for _ in 0..5_000 {
            let rest: String = (0..random.usize(..8)).filter_map(|_| random.choice(pieces)).collect();
            if let Ok(url) = format!("s3://{rest}").parse::<Url>() {
                assert!(object_store::path::Path::parse(format!("{}file", url.prefix)).is_ok(), "{url:?}");
                assert_eq!(url.to_string().parse(), Ok(url));
            }
        }
    }
}
