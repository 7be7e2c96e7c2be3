//! Refuses a URL where a path is expected. The system would take `gs://bucket` for a local folder named `gs:`.
//!
//! An argument whose value is called PLACE takes an `s3://` URL too.

use std::ffi::OsStr;
use std::path::PathBuf;

use clap::{ArgMatches, Command};
use disco_storage::mount::Url;

pub fn refuse_url(path: impl AsRef<OsStr>) -> Result<(), String> {
    refuse(path.as_ref(), "must be a path; mount or download what it names, and give the path of that")
}

fn refuse(path: &OsStr, advice: &str) -> Result<(), String> {
    let path = path.to_string_lossy();
    let is_scheme = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_alphabetic())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
    };
    // The rest is not quoted, since it may hold a password.
    match path.trim_start().split_once("://") {
        Some((scheme, _)) if is_scheme(scheme) => Err(format!("is a URL ({scheme}://…), and {advice}")),
        _ => Ok(()),
    }
}

pub fn is_bucket(place: impl AsRef<OsStr>) -> bool {
    Url::is_meant(&place.as_ref().to_string_lossy())
}

/// Accepts a path, or a well-formed `s3://` URL.
pub fn check_place(place: impl AsRef<OsStr>) -> Result<(), String> {
    let text = place.as_ref().to_string_lossy();
    if is_bucket(&place) {
        return text.parse::<Url>().map(drop);
    }
    // Whoever made this typo would believe that the data is in a bucket.
    if ["s3:", "s3//"].iter().any(|typo| text.trim_start().to_ascii_lowercase().starts_with(typo)) {
        return Err("looks like a mistyped s3://BUCKET/PREFIX; if it is a path, start it with ./".to_owned());
    }
    refuse(
        place.as_ref(),
        "must be a path or s3://BUCKET/PREFIX; the host of another store goes in AWS_ENDPOINT_URL",
    )
}

/// Checks every argument that is a path, given by a flag or its variable.
pub fn refuse_urls(command: &Command, matches: &ArgMatches) -> Result<(), String> {
    for arg in command.get_arguments() {
        let name = arg.get_value_names().and_then(<[_]>::first).map_or(arg.get_id().as_str(), |name| name);
        if arg.get_value_parser().type_id() == std::any::TypeId::of::<PathBuf>()
            || matches!(name, "DIR" | "FILE" | "PLACE")
        {
            let check = if name == "PLACE" { check_place } else { refuse_url };
            let name = arg.get_long().map_or("the argument".to_owned(), |long| format!("--{long}"));
            let mut values = matches.get_raw(arg.get_id().as_str()).into_iter().flatten();
            values.try_for_each(check).map_err(|why| format!("{name} {why}"))?;
        }
    }
    let inner =
        matches.subcommand().and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches)));
    inner.map_or(Ok(()), |(command, matches)| refuse_urls(command, matches))
}
