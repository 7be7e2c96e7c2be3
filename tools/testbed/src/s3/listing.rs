//! Listings in no order, as S3 Express gives them. The proxy reads one whole, and hands it out in pages of its own.

use std::collections::VecDeque;
use std::io;

use fastrand::Rng;

use super::account::encode;
use super::http::{Reply, Request};
use super::xml;

const TOKEN: &str = "continuation-token";
/// Tells our tokens from the store's.
const TOKEN_START: &str = "unordered-";
/// A token of an older listing is refused.
const MAX_LISTINGS: usize = 1024;

/// The newest listings, by number.
#[derive(Default)]
pub(super) struct Listings(VecDeque<(u64, Vec<Vec<String>>)>);

impl Listings {
    /// Returns the first page.
    pub fn begin(&mut self, mut entries: Vec<String>, longest_page: usize, mut rng: Rng) -> Reply {
        rng.shuffle(&mut entries);
        let mut pages = Vec::new();
        while !entries.is_empty() || pages.is_empty() {
            let length = rng.usize(..=longest_page.max(1));
            pages.push(entries.split_off(entries.len().saturating_sub(length)));
        }
        let number = self.0.front().map_or(0, |(newest, _)| newest + 1);
        self.0.truncate(MAX_LISTINGS - 1);
        self.0.push_front((number, pages));
        self.page(number, 0)
    }

    /// The page that it asks for, if it has a token of ours.
    pub fn resume(&self, request: &Request) -> Option<Reply> {
        let (number, page) = request.parameter(TOKEN)?.strip_prefix(TOKEN_START)?.split_once('-')?;
        Some(self.page(number.parse().ok()?, page.parse().ok()?))
    }

    fn page(&self, number: u64, page: usize) -> Reply {
        let Some((_, pages)) = self.0.iter().find(|(found, pages)| *found == number && page < pages.len())
        else {
            return Reply::error(400, "InvalidArgument", "The continuation token provided is incorrect.");
        };
        let (next, has_more) = (page + 1, page + 1 < pages.len());
        let mut xml = format!("<ListBucketResult><IsTruncated>{has_more}</IsTruncated>");
        if has_more {
            xml += &format!("<NextContinuationToken>{TOKEN_START}{number}-{next}</NextContinuationToken>");
        }
        // Readers of XML want the elements of one name side by side.
        let (objects, folders): (Vec<_>, Vec<_>) =
            pages[page].iter().map(String::as_str).partition(|entry| entry.starts_with("<Contents>"));
        Reply::new(
            200,
            "application/xml",
            xml + &objects.concat() + &folders.concat() + "</ListBucketResult>",
        )
    }
}

/// Every object and folder of a listing, as XML. The inner error is the store's refusal.
pub(super) fn read_whole(
    mut request: Request,
    mut call: impl FnMut(&mut Request) -> io::Result<Reply>,
) -> io::Result<Result<Vec<String>, Reply>> {
    let mut entries = Vec::new();
    loop {
        let reply = call(&mut request)?;
        if reply.status != 200 {
            return Ok(Err(reply));
        }
        let page = String::from_utf8_lossy(&reply.body);
        for name in ["Contents", "CommonPrefixes"] {
            entries.extend(xml::texts(&page, name).map(|entry| format!("<{name}>{entry}</{name}>")));
        }
        match xml::texts(&page, "NextContinuationToken").find(|token| !token.is_empty()) {
            Some(token) => request.set_parameter(TOKEN, &encode(token)),
            None => return Ok(Ok(entries)),
        }
    }
}
