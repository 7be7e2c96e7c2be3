//! Reads, writes, lists and deletes objects.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, PutMode, PutPayload, UpdateVersion};

use crate::requests::{Counts, RequestKind, Sender};
use crate::settings::Settings;
use crate::{Upload, Url};

/// S3 takes 1,000 in one request, which some stores need seconds for.
pub const DELETES_AT_ONCE: usize = 256;
/// How many bytes of an upload take as long as one delete.
const DELETE_AS_BYTES: usize = 16 << 10;

/// Names are relative to the URL's prefix, with `/`.
#[derive(Clone)]
pub struct Bucket {
    url: Arc<Url>,
    pub(crate) sender: Arc<Sender>,
}

impl Bucket {
    /// With the `AWS_*` variables of this process. Sends nothing.
    pub fn open(url: Url) -> Result<Self, String> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
        };
        Self::with_variables(url, std::env::vars_os().map(text).collect())
    }

    pub fn with_variables(url: Url, variables: Vec<(String, String)>) -> Result<Self, String> {
        let sender = Arc::new(Sender::new(Settings::new(&url, variables)?)?);
        Ok(Self { url: Arc::new(url), sender })
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    pub fn counts(&self) -> Arc<Counts> {
        self.sender.counts.clone()
    }

    pub(crate) fn key(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{name}", self.url.prefix)).map_err(io::Error::other)
    }

    /// Reads `length` bytes, or up to the end.
    pub async fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        let (data, _) = self.get(name, offset..offset.saturating_add(length.max(1) as u64)).await?;
        Ok(data.slice(..length.min(data.len())))
    }

    /// Not by HEAD, whose answer does not tell a missing object from a missing bucket.
    pub async fn size(&self, name: &str) -> io::Result<u64> {
        Ok(self.get(name, 0..1).await?.1)
    }

    /// With the size of the object, or 0 if it ends before the range.
    async fn get(&self, name: &str, range: Range<u64>) -> io::Result<(Bytes, u64)> {
        let key = self.key(name)?;
        let read = self.sender.send(RequestKind::Get, 0, move |attempt| {
            let (key, options) = (key.clone(), GetOptions::new().with_range(Some(range.clone())));
            async move {
                let found = attempt.wait(attempt.client.get_opts(&key, options)).await?;
                let mut data = Vec::with_capacity((found.range.end - found.range.start) as usize);
                let (size, mut body) = (found.meta.size, found.into_stream());
                while let Some(piece) = attempt.wait(body.try_next()).await? {
                    data.extend_from_slice(&piece);
                }
                Ok((data.into(), size))
            }
        });
        match read.await {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok((Bytes::new(), 0)),
            read => read,
        }
    }

    /// The ETag, which [`replace`](Self::replace) takes.
    pub async fn tag(&self, name: &str) -> io::Result<String> {
        let key = self.key(name)?;
        let read = self.sender.send(RequestKind::Get, 0, move |attempt| {
            let key = key.clone();
            // With no range, since an empty object has none. The body is left unread.
            async move { Ok(attempt.wait(attempt.client.get_opts(&key, GetOptions::new())).await?.meta.e_tag) }
        });
        read.await?.ok_or_else(|| io::Error::new(ErrorKind::Unsupported, "the store gives no ETag"))
    }

    /// Writes a new object. It succeeds too if one with the same bytes is there, as after a put whose answer was lost.
    pub async fn create(&self, name: &str, pieces: Vec<Bytes>) -> io::Result<()> {
        self.put(name, PutPayload::from_iter(pieces), PutMode::Create).await
    }

    /// The same over the object that had this tag. It fails with `AlreadyExists` or `NotFound` if that has changed or gone.
    pub async fn replace(&self, name: &str, tag: &str, data: Bytes) -> io::Result<()> {
        let version = UpdateVersion { e_tag: Some(tag.to_owned()), version: None };
        self.put(name, data.into(), PutMode::Update(version)).await
    }

    async fn put(&self, name: &str, payload: PutPayload, mode: PutMode) -> io::Result<()> {
        let (key, bytes, sent) = (self.key(name)?, payload.content_length(), payload.clone());
        let put = self.sender.send(RequestKind::Put, bytes, move |attempt| {
            let (key, payload, mode) = (key.clone(), sent.clone(), mode.clone());
            async move { attempt.wait(attempt.client.put_opts(&key, payload, mode.into())).await }
        });
        match put.await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let is_ours = self.read(name, 0, bytes + 1).await? == Bytes::from(payload);
                if is_ours { Ok(()) } else { Err(error) }
            }
            put => put.map(drop),
        }
    }

    /// Starts a new object that may be too large to hold in memory.
    pub fn upload(&self, name: &str) -> Upload {
        Upload::new(self.clone(), name)
    }

    /// The names of the objects and folders in a folder, sorted. A folder exists while it has an object.
    pub async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let prefix = format!("{}{folder}{}", self.url.prefix, if folder.is_empty() { "" } else { "/" });
        let (mut names, mut page_token) = (Vec::new(), None);
        loop {
            let options =
                PaginatedListOptions { delimiter: Some("/".into()), page_token, ..Default::default() };
            let start = prefix.clone();
            let page = self.sender.send(RequestKind::List, 0, move |attempt| {
                let (start, options) = (start.clone(), options.clone());
                async move { attempt.wait(attempt.client.list_paginated(Some(&start), options)).await }
            });
            let page = page.await?;
            let objects = page.result.objects.into_iter().map(|object| object.location);
            for key in objects.chain(page.result.common_prefixes) {
                names.extend(key.as_ref().strip_prefix(&prefix).map(str::to_owned));
            }
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() {
                // S3 Express lists in no order.
                names.sort();
                names.dedup();
                return Ok(names);
            }
        }
    }

    /// Succeeds for those that are already gone.
    pub async fn remove(&self, names: &[String]) -> io::Result<()> {
        for names in names.chunks(DELETES_AT_ONCE) {
            let keys = names.iter().map(|name| self.key(name)).collect::<io::Result<Vec<_>>>()?;
            let delete =
                self.sender.send(RequestKind::Delete, keys.len() * DELETE_AS_BYTES, move |attempt| {
                    let deleted = attempt
                        .client
                        .delete_stream(Box::pin(stream::iter(keys.clone().into_iter().map(Ok))));
                    async move { attempt.wait(deleted.try_collect::<Vec<_>>()).await }
                });
            match delete.await {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}
