//! Writes one object from its start to its end, in parts if it is large.

use std::io::{self, ErrorKind};
use std::mem;

use bytes::Bytes;
use object_store::multipart::{MultipartStore, PartId};
use object_store::{MultipartId, PutPayload};

use crate::{Bucket, RequestKind};

/// The least that S3 takes, and about what an upload holds in memory. With 10,000 parts an object can have 48 GiB.
pub const PART_BYTES: usize = 5 << 20;

/// Nothing shows in the bucket before [`finish`](Self::finish). After an error, drop it.
pub struct Upload {
    bucket: Bucket,
    name: String,
    unsent: Vec<Bytes>,
    unsent_bytes: usize,
    /// From the first part until the last.
    id: Option<MultipartId>,
    parts: Vec<PartId>,
}

impl Upload {
    pub(crate) fn new(bucket: Bucket, name: &str) -> Self {
        Self {
            bucket,
            name: name.to_owned(),
            unsent: Vec::new(),
            unsent_bytes: 0,
            id: None,
            parts: Vec::new(),
        }
    }

    pub async fn write(&mut self, mut data: Bytes) -> io::Result<()> {
        // Some stores want all parts but the last to be of one size.
        while self.unsent_bytes + data.len() > PART_BYTES {
            self.unsent.push(data.split_to(PART_BYTES - self.unsent_bytes));
            self.send_part().await?;
        }
        self.unsent_bytes += data.len();
        self.unsent.push(data);
        Ok(())
    }

    /// Adds the last bytes. An object that was given in one piece, or fits one part, is written as [`Bucket::create`] does.
    /// Any other replaces an object of its name.
    pub async fn finish(&mut self, data: Bytes) -> io::Result<()> {
        match self.unsent.is_empty() {
            true => self.unsent.push(data),
            false => self.write(data).await?,
        }
        if self.id.is_none() {
            return self.bucket.create(&self.name, mem::take(&mut self.unsent)).await;
        }
        let size = self.parts.len() * PART_BYTES + self.unsent_bytes;
        let (id, key) = (self.send_part().await?, self.bucket.key(&self.name)?);
        let parts = mem::take(&mut self.parts);
        let complete = self.bucket.sender.send(RequestKind::Put, size / 16, move |attempt| {
            let (key, id, parts) = (key.clone(), id.clone(), parts.clone());
            async move { attempt.wait(attempt.client.complete_multipart(&key, &id, parts)).await }
        });
        match complete.await {
            Ok(_) => {}
            // An attempt whose answer was lost has completed it.
            Err(error) if error.kind() == ErrorKind::NotFound && self.has_size(size).await => {}
            Err(error) => return Err(error),
        }
        self.id = None;
        Ok(())
    }

    async fn has_size(&self, size: usize) -> bool {
        self.bucket.size(&self.name).await.is_ok_and(|found| found == size as u64)
    }

    async fn send_part(&mut self) -> io::Result<MultipartId> {
        let (id, key, index) = (self.begin().await?, self.bucket.key(&self.name)?, self.parts.len());
        let (payload, upload) = (PutPayload::from_iter(self.unsent.drain(..)), id.clone());
        self.unsent_bytes = 0;
        let put = self.bucket.sender.send(RequestKind::Put, payload.content_length(), move |attempt| {
            let (key, id, payload) = (key.clone(), upload.clone(), payload.clone());
            async move { attempt.wait(attempt.client.put_part(&key, &id, index, payload)).await }
        });
        self.parts.push(put.await?);
        Ok(id)
    }

    async fn begin(&mut self) -> io::Result<MultipartId> {
        if let Some(id) = &self.id {
            return Ok(id.clone());
        }
        let key = self.bucket.key(&self.name)?;
        let create = self.bucket.sender.send(RequestKind::Put, 0, move |attempt| {
            let key = key.clone();
            async move { attempt.wait(attempt.client.create_multipart(&key)).await }
        });
        Ok(self.id.insert(create.await?).clone())
    }
}

/// The store keeps, and charges for, the parts of an upload that is neither completed nor aborted.
impl Drop for Upload {
    fn drop(&mut self) {
        let (Some(id), Ok(key)) = (self.id.take(), self.bucket.key(&self.name)) else { return };
        let sender = self.bucket.sender.clone();
        self.bucket.sender.runtime.spawn(async move {
            let abort = sender.send(RequestKind::Delete, 0, move |attempt| {
                let (key, id) = (key.clone(), id.clone());
                async move { attempt.wait(attempt.client.abort_multipart(&key, &id)).await }
            });
            abort.await
        });
    }
}
