//! Carries records from whatever reads them to the task that writes, bounded in number and in bytes.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::window::Record;
use crate::Error;
use crate::limits::{QUEUE_BYTES, QUEUE_RECORDS};

pub type Receiver = mpsc::Receiver<(Record, OwnedSemaphorePermit)>;

pub struct Sender {
    records: mpsc::Sender<(Record, OwnedSemaphorePermit)>,
    bytes: Arc<Semaphore>,
}

pub fn new() -> (Sender, Receiver) {
    let (records, receiver) = mpsc::channel(QUEUE_RECORDS);
    (Sender { records, bytes: Arc::new(Semaphore::new(QUEUE_BYTES)) }, receiver)
}

impl Sender {
    /// Waits while the queue is full.
    pub async fn send(&self, record: Record) -> Result<(), Error> {
        let permit = self.bytes.clone().acquire_many_owned(record.size() as u32).await;
        let permit = permit.map_err(|_| Error::Interrupted)?;
        self.records.send((record, permit)).await.map_err(|_| Error::Interrupted)
    }
}
