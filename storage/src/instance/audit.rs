//! Checks an instance's tables against their checksums, and mends the local ones.

use std::fs;
use std::sync::Arc;

use super::Instance;
use crate::shared::checksum_of;
use crate::{Comparison, Error, Result};

impl Instance {
    /// After an engine error: verifies every table, and fetches the bad ones again (I9).
    ///
    /// Returns `Ok(false)` if the mount has no copy of what is bad, so that only a replay of the log can mend it.
    pub async fn repair(self: &Arc<Self>) -> Result<bool> {
        let image = match self.on_engine(|engine| engine.image()).await {
            Ok(image) => image,
            Err(error) if self.can_open_files().await => {
                tracing::error!(shard = %self.shard, "{error}");
                return Ok(false);
            }
            Err(error) => return Err(error),
        };
        for table in image.tables {
            let file = self.directory.path().join(&table.path);
            let reading = file.clone();
            match self.storage.blocking.run(move || checksum_of(&reading)).await {
                Ok(checksum) if checksum == table.checksum => continue,
                Err(error) if is_out_of_descriptors(&error) => return Err(Error::local(&file, error)),
                _ => tracing::warn!(shard = %self.shard, "{} is damaged or missing", file.display()),
            }
            let Some(shipped) = self.shipped.lock().get(&table.path).cloned() else { return Ok(false) };
            self.fetch(&shipped).await?;
        }
        Ok(true)
    }

    /// Reads both copies of each table of the published checkpoint. `None` if that is being replaced.
    pub async fn compare(&self) -> Result<Option<Comparison>> {
        let Some(id) = *self.published.lock() else { return Ok(None) };
        let mut found = Comparison::default();
        let tables = match self.storage.read_checkpoint(self.shard, id).await {
            Ok(checkpoint) => checkpoint.tables,
            Err(_) if *self.published.lock() != Some(id) => return Ok(None),
            Err(Error::Damaged { file, .. }) => return Ok(Some(Comparison { shared: vec![file], ..found })),
            Err(error) => return Err(error),
        };
        for table in tables {
            let local =
                self.storage.bad_local(self.shard, &table, self.directory.path().join(&table.path)).await;
            let shared = self.storage.bad_shared(self.shard, &table).await;
            // Otherwise it has become garbage meanwhile.
            if self.shipped.lock().get(&table.path) == Some(&table) {
                found.tables += 1;
                found.local.extend(local?);
                found.shared.extend(shared?);
            }
        }
        Ok(Some(found))
    }

    async fn can_open_files(&self) -> bool {
        let directory = self.directory.path().to_owned();
        let opened = self.storage.blocking.run(move || fs::File::open(directory)).await;
        !opened.is_err_and(|error| is_out_of_descriptors(&error))
    }
}

fn is_out_of_descriptors(error: &std::io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
